"""Tables of any origin: which of their rows and columns are losses, and the numbers in them."""
