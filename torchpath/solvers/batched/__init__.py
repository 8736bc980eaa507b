"""Many single-output lasso problems on one X, solved together. Each has its own row weights."""
