"""SciPy's distributions, and the families that we have in closed form."""
