"""Posterior draws, by NUTS or from the Laplace approximation."""
