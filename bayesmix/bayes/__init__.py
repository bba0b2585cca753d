"""The Bayesian model: its priors, its PyMC graph, and its posterior mode."""
