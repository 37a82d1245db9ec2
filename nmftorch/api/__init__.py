"""The verbs of the library, which accept arrays and files alike."""
