"""Budgets of edges in a Gaussian graphical model."""
