"""Simulation studies of the criteria, on a user's own design."""
