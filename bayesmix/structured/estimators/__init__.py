"""Maximum likelihood, tuned smoothing and the lasso, and the choice among them."""
