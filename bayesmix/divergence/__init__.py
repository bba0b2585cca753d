"""The hierarchical gamma-divergence, apart from the way in which a back end finds its maximum."""
