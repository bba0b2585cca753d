"""A model stated by a formula: its priors, its PyMC model and the names of its draws."""
