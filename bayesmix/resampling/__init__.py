"""Refits to simulated or resampled data."""
