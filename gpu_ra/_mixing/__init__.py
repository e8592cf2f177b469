"""Whether risks can sum to a constant: the theorems, and the numerical ladder."""
