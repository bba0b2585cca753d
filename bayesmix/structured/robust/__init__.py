"""Estimators that maximise no likelihood: divergences, and M, S and MM."""
