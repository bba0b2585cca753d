"""Likelihoods with the random effects integrated out."""
