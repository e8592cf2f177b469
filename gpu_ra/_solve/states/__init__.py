"""Bounds over the states of a factor."""
