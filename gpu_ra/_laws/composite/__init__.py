"""Laws that are built from others."""
