"""The search over covariance matrices: its coordinates, boundary, starts and rival optima."""
