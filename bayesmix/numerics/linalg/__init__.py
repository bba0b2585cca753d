"""Factorisations of the mixed-model equations, and of any sparse precision matrix."""
