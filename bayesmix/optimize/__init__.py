"""The minimiser, its coordinates, the boundary, and starting values."""
