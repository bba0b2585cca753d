"""The posterior, under the priors of a formula or of a linear graph."""
