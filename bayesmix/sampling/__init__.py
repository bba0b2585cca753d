"""Posterior draws: integrated, by NUTS, or from the Laplace approximation."""
