"""Marginals, turned into one interface: quantiles and their means, from either end."""
