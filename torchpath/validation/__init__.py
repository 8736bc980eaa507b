"""Cross-validation tools: splitting rows into folds, and scoring models on held-out rows."""
