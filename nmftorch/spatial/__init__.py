"""Where sounds come from: mixing estimates, their alignment, and spatial filters."""
