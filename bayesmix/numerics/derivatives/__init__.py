"""PyTensor's derivatives, run as NumPy calls and never compiled."""
