"""Bounds under a cap on the variance of the sum."""
