"""Budgets of shared features under least squares with many outputs, as in a layer."""
