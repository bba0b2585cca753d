"""Leave any sets of rows out of a posterior: single rows, groups, or the future of a series."""
