"""Roots, integrals, typed decimals, and what is allowed for rounding."""
