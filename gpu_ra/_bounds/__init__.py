"""Proven brackets: a coupling gives one end, an inequality the other."""
