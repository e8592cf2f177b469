"""What may be known beyond the marginals, with a file for each kind."""
