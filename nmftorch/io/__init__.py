"""Files: audio, stems, models, guides and video."""
