"""Linear programmes over a few atoms, which give both ends at once."""
