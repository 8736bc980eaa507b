"""Minima at given λ or sizes. `route.py` chooses the parts, and `continuation.py` runs them."""
