"""Bounds over the joint laws that differ from a table's on at most a share of its probability."""
