"""Methods that are given only the recording."""
