"""Laws that are known only through a function, and what is found out by scanning them."""
