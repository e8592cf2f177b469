"""Files: losses and portfolios in, results and checkpoints out."""
