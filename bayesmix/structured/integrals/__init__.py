"""Likelihoods with the effects integrated out."""
