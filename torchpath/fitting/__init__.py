"""The verbs: trace, solve, cross_validate and load."""
