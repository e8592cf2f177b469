"""The distribution of the sum under a known dependence."""
