"""What is asked: a portfolio, a measure, a sense, and what is known of the dependence."""
