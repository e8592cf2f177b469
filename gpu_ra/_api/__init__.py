"""The public calls: each checks its arguments, states a problem, and names the result."""
