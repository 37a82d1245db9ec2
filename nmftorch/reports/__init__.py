"""Self-contained HTML pages, with their pictures and sound inside."""
