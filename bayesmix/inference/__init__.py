"""Samplers, leave-out scores, refits and standard errors, for either back end."""
