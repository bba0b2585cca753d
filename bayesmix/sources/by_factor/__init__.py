"""Estimates and predictions by term and grouping factor, for any model that has those."""
