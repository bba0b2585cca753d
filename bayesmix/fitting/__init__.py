"""Estimators, and the fit that they return."""
