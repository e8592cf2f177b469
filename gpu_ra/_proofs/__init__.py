"""Inequalities, theorems and linear programmes. Each gives an end, rounded outward."""
