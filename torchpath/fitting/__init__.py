"""The fitting functions: trace, solve, sparsify, prune, cross_validate and load."""
