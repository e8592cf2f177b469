"""Rearranging a caller's table to a target: a correlation matrix, or the laws of totals."""
