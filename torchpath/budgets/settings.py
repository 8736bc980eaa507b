"""The tuned numbers of the search for a budget's terms, which all the families share."""

from dataclasses import dataclass


@dataclass(frozen=True)
class SearchSettings:
    # The lasso path
    lambda_step: float = 0.6
    """The factor between two values of λ. A finer grid changes the held-out loss very little."""
    lambda_steps: int = 18
    """The path ends at a ten-thousandth of the first knot, where a lasso no longer shrinks."""
    accuracy: float = 0.05
    """The KKT error of a solution, which only has to rank its terms and to predict."""
    fold_accuracy: float = 0.2
    """That of a fold's solution, which is only scored. It saves a third of the Newton steps, unless
    the loss is quadratic."""

    # Selection
    pool: int = 3
    """A pool from a lasso has this many times the size (van de Geer, Bühlmann and Zhou 2011)."""
    tight_terms: int = 40
    """The largest budget whose whole pool comes from the lasso path, for a model with few outputs.
    Beyond it, growing by gradients is as accurate and costs less."""
    exchanges: int = 2
    """Rounds that grow the model again and prune it back. A third rarely changes the support."""
    softening: float = 0.6
    """The factor on a fit's weights before its terms are ranked. A confident fit has little
    curvature, which understates the value of a term."""

    # Fits
    rough_steps: int = 50
    rough_tolerance: float = 1e-3
    """A rough fit ends when a step gains under this share of the loss's unit, or after
    `rough_steps`. It only has to rank the terms."""
    rough_accuracy: float = 3e-3
    """The KKT error of a rough fit by the general solver, which bounds and kinks need."""
    final_accuracy: float = 1e-7
    """The KKT error of a tuned model. More digits would not change its predictions."""
    small_hessian: int = 130
    """The largest support that gets its full Hessian although it has a block for each output.
    Below it, the cost is that of the calls and not of the arithmetic."""
    largest_hessian: int = 1500
    """The largest support whose full Hessian is inverted, at a cubic cost."""
    largest_gram: int = 4096
    """The most features whose Gram matrix stands in for every output's Hessian. It takes 128 MB."""

    # Regularization
    trust: float = 0.9
    """The share of the way from the targets to the teacher's predictions. The rest lets the data
    correct a teacher that shrinks too much."""
    first_ridge_share: float = 1e-3
    """A regression starts with this share of the largest ridge, which could hide a faint signal."""
    settled: float = 0.25
    """A ridge that keeps this share of itself when it is adapted is near its fixed point."""
    ridge_updates: int = 10
    """The most refits under an adapted ridge. Together they cut it a millionfold."""
    few_classes: int = 10
    many_classes: int = 50
    """Between these, the largest ridge falls with the root of the classes, as their curvature
    does."""


SEARCH = SearchSettings()
