"""Bounds when blocks of risks are independent of each other."""
