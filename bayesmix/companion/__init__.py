"""The general engine: a PyMC graph, the user's or a formula's own, as a `Source`."""
