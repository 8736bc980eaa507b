"""The numbers that steer the budgets of linear models."""

from dataclasses import dataclass


@dataclass(frozen=True)
class LinearSettings:
    components: int = 256
    """The most principal components in the ridge's preconditioner. Finding more would not pay."""
    component_rows: int = 2048
    """The rows from which they are estimated: eight for each, which gives them within a half."""
    stacked_coefficients: int = 2**20
    """The most coefficients of the folds that are fitted together. L-BFGS keeps 40 such vectors."""
    ridge_tolerance: float = 1e-2
    """A ridge fit ends when its steps gain under this share of the ridge's own term. The error is
    then like a small change of the ridge, in any units and for any number of events."""
    ridge_steps: int = 100
    """The most L-BFGS steps for one ridge. A well-conditioned fit takes about five."""
    free_scale: float = 30.0
    """An unpenalised column is made this much larger, so that the ridge hardly shrinks it."""
    smoothing: float = 0.2
    """The width over which a piecewise linear loss is smoothed, over the empty model's median
    residual. A narrower one gives noisier fits, and a wider one is less robust."""


LINEAR = LinearSettings()
