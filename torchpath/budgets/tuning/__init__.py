"""Choose the amount of regularization by cross-validation, on models that have no budget."""
