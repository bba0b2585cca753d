"""The swappable parts of a model."""
