"""Variance, expected shortfall and convex expectations."""
