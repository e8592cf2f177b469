"""Bounds under partial knowledge of the dependence: a cap on the variance, or states."""
