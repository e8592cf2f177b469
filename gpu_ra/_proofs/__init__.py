"""Inequalities and theorems. Each gives one end of a bracket, rounded outward."""
