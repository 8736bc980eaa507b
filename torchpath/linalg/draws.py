"""The source of the library's own random numbers."""

import numpy as np

_SEED = 0x9E3779B97F4A7C15
"""Users generate data from small seeds such as 0. A sample that was drawn from the same stream
would be correlated with their rows, so this is a seed that nobody would type."""


def generator() -> np.random.Generator:
    """A fresh generator. It gives the same numbers at every call, on every rank and device."""
    return np.random.default_rng(_SEED)
