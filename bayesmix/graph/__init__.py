"""The general back end: Laplace's method on any PyMC graph."""
