"""Worst VaR, range VaR and tail probabilities, which depend on the laws' tails alone."""
