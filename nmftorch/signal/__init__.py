"""Time-frequency transforms, filter banks and masks."""
