"""The gamma-divergence of any graph. It hands other terms to the same Laplace engine."""
