"""Two risks of which one never exceeds the other."""
