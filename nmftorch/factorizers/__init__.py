"""Models fitted to tensors. Leading axes are independent problems."""
