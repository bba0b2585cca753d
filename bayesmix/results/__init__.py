"""Estimates in the user's units and names."""
