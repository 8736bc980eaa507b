"""The verbs: trace, solve, sparsify, cross_validate and load."""
