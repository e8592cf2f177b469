"""The bracket, the table of solvers, and a folder for each family of them."""
