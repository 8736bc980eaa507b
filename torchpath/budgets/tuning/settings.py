"""The numbers that steer cross-validation."""

from dataclasses import dataclass


@dataclass(frozen=True)
class TuningSettings:
    plentiful_nats: float = 100.0
    """A model gets no teacher if the rows hold this many nats for each nat that noise costs it.
    A teacher then seldom changes the loss by as much as one percent."""
    enough_nats: float = 200.0
    """No more folds are fitted once a model gains this much log likelihood on the held-out rows.
    The standard error of such a gain is about a tenth of it."""
    enough_rows: int = 50
    """Fewer held-out rows than this are not representative, however much each of them shows."""
    batched_rows: int = 400
    """The folds' lassos are solved as one batch up to this number of rows, where `enough_nats`
    seldom spares a fold. On more rows, the batch's arithmetic costs more than it saves in calls."""
    clearly_worse: float = 10.0
    """A fit that loses this many nats to an earlier one has overfitted beyond doubt."""
    lasso_patience: int = 2
    """Steps without progress that end the lasso's path. Its last steps are the costly ones."""
    ridge_patience: int = 6
    """The same for the ridge, which may pass many strong components before a faint useful one."""
    ridge_step: float = 10**-0.5
    """The factor between two ridges. The held-out loss is flat over about this range."""
    first_ridge: float = 10.0
    """The first ridge, over the loss's mean curvature. It leaves the model almost empty."""
    ridges: int = 24
    """The most ridges that are tried. Below the last, rounding takes over."""
    separated: float = 1.0
    """A classifier whose total training loss is under this many nats has separated the classes.
    A smaller ridge would only scale it up."""
    gap_share: float = 0.2
    """The share of a ridge fit's generalization gap that counts against it. On wide data,
    a fit that interpolates the noise predicts as well as any, but it would pass that noise on."""
    trial_weights: int = 100
    trial_terms: int = 30
    """A lasso with more weights and terms than these is given up if the ridge predicts better."""
    most_terms: int = 2000
    """A larger lasso is given up in any case. Each fold would cost more than the whole search."""
    least_lambda: float = 0.2
    """With no ridge fit beside it, the lasso ends at this times the first knot over √rows."""
    relaxations: tuple[float, ...] = (0.9, 1.0, 1.1, 1.2)
    """The factors on the lasso's coefficients that are tried."""
    shares: tuple[float, ...] = (1.0, 0.9, 0.7, 0.5, 0.3, 0.1, 0.0)
    """The shares of the lasso that are tried in its mixture with the ridge."""


TUNING = TuningSettings()
