"""The quantile matrix: its grid, where its columns live, and the sweeps that reorder them."""
