"""Sums of a radial kernel over all pairs of points: direct, and in near-linear time."""
