"""Penalties: the equations and slacks of an active set, with no knowledge of data."""
