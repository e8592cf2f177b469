"""A seeded campaign against oracles that share no code with the library."""
