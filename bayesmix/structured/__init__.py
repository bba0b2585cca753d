"""The fast back end, for one linear predictor with grouping factors and smooths."""
