"""Budgets for any loss that no other family serves."""
