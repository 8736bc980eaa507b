"""Budgets of weights or groups in a linear model."""
