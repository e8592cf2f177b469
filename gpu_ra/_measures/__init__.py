"""What callers ask for. A new measure, or a keyword on one, starts here."""
