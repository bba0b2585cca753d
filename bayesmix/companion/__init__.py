"""Criteria for a PyMC model that the user wrote."""
