"""The two ways to state a model. This is the one place that chooses a back end."""
