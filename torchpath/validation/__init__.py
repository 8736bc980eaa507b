"""Held-out rows: how rows are split into folds, and how a model is scored on them."""
