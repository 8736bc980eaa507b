"""The model at one λ."""

from __future__ import annotations

import math
import os
from collections.abc import Iterator, Mapping
from contextlib import contextmanager, nullcontext
from dataclasses import replace
from functools import cached_property
from typing import TYPE_CHECKING, Any, NamedTuple

import torch
from torch import Tensor, nn

from .. import inputs
from ..errors import InputError, Stop
from ..inputs import labels
from ..objectives.graph_parametrization import GraphParametrization
from ..objectives.parametrization import KernelParametrization, Parametrization
from ..penalties.base import Penalty, Terms
from ..runtime.state import full_precision
from ..runtime.transfer import Device, Transfer
from ..solvers.failures import public_errors
from ..solvers.implicit import implicit
from ..solvers.minima import kkt, minimum
from ..solvers.nodes import Node
from ..solvers.problem import Problem
from ..solvers.systems import WarmStart
from . import graphs, pickling, plots, storage
from .coefficients import Coefficients
from .record import Interpolation, Record
from .refits import refit

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from networkx import Graph


@contextmanager
def working(problem: Problem | None) -> Iterator[None]:
    """The context for computing with a loss: full precision, ranks in step, and public errors."""
    ranks = nullcontext() if problem is None else problem.objective.shards.together()
    with full_precision(), ranks, public_errors():
        yield


class State(NamedTuple):
    """The data from which a `Solution` is built."""

    node: Node
    parametrization: Parametrization
    terms: Terms
    problem: Problem | None
    warm_start: WarmStart | None = None

    def record(self) -> Record:
        """This point as a path of length one, which is the stored form of a solution."""
        parts = self.parametrization, self.terms, None
        return Record((self.node,), Interpolation.NONE, Stop.LAMBDA_MIN, *parts)

    @classmethod
    def of(cls, record: Record, problem: Problem | None = None) -> State:
        return cls(record.nodes[0], record.parametrization, record.terms, problem)


class Solution:
    """A fitted model: the coefficients at one value of λ, and methods to predict with them.

    `solve`, `sparsify`, `Path.at` and `load` return solutions. Do not construct one directly.

    Attributes:
        lam: the regularization strength λ. It is 0 for the result of `sparsify` or `refit`.
        coef: the coefficients, in the units of the data. The shape is (features,), or
            (outputs, features) with several outputs. For a graphical model it is the precision
            matrix. Inactive coefficients are exactly zero.
        intercept: the intercept of each output. For a graphical model it is the mean.
    """

    def __init__(self, state: State, x: Tensor | None = None) -> None:
        self._state = state
        self._x = x
        self._node, self._parametrization, self._terms, self._problem = state[:4]
        self.lam = state.node.lam
        with full_precision(grad=x is not None):
            x = state.node.dense(state.parametrization.size) if x is None else x
            self.coef, self.intercept = state.parametrization.decode(x)

    @property
    def ridge(self) -> float | None:
        """The ridge strength that `sparsify` was given or chose. None for any other solution."""
        return self._terms.ridge

    @cached_property
    def active(self) -> list[Any]:
        """The nonzero features, groups or edges, identified as in `Event.index`."""
        terms = sorted(self._terms.of(self._node.support()))
        return [self._terms.index(term, self._parametrization) for term in terms]

    @property
    def active_names(self) -> list[str]:
        """The names of the `active` terms. Column names are used if the data had them."""
        terms = sorted(self._terms.of(self._node.support()))
        return [self._terms.describe(term, self._parametrization) for term in terms]

    @property
    def classes(self) -> list[Any] | None:
        """A classifier's labels, in the order of the columns of `predict_proba`.

        With two classes, a positive `decision_function` predicts the second.
        """
        classes = getattr(self._parametrization, "classes", None)
        return classes and list(classes)

    @cached_property
    def kkt(self) -> float:
        """The KKT error: the largest violation of the optimality conditions, divided by λ.

        At λ = 0 the divisor is the first knot, the λ at which the first term becomes active. The
        error is NaN between the knots of a path that was loaded without its loss.
        """
        if self._problem is None:
            return math.nan if self._node.kkt is None else self._node.kkt
        with working(self._problem):
            return kkt(self._problem, self._node)

    def decision_function(self, X: inputs.Data, offset: inputs.Data = None) -> Tensor:
        """The linear predictor (logits) of each row. For a graphical model, its log density."""
        with full_precision(grad=torch.is_grad_enabled()):
            score = self._parametrization.score(self.coef, self.intercept, X)
            return self._parametrization.with_offset(score, X, offset, score.shape)

    def predict(self, X: inputs.Data, offset: inputs.Data = None) -> Any:
        """The predicted mean of each row or, for a classifier, its predicted label."""
        return self._parametrization.predict(self.decision_function(X, offset))

    def predict_proba(self, X: inputs.Data, offset: inputs.Data = None) -> Tensor:
        """The class probabilities, of shape (rows, classes), in the order of `classes`.

        For a multi-label model, each column is the probability of one label.
        """
        return self._parametrization.probabilities(self.decision_function(X, offset))

    @full_precision()
    def module(self) -> nn.Module:
        """An `nn.Module` that computes `decision_function`.

        The module of a kernel model stores only the support vectors. For a `ModuleLoss`, it is a
        copy of your module with the fitted parameters.
        """
        return self._parametrization.module(self.coef, self.intercept)

    @property
    def edges(self) -> list[tuple[Any, Any]]:
        """The edges of a graphical model, as pairs of column names or column numbers."""
        names = self._graph().names
        return [(names[i], names[j]) for i, j in self.active] if names else self.active

    @property
    def partial_correlations(self) -> Tensor:
        """The partial correlations −Ω_ij/√(Ω_ii·Ω_jj) of a graph, with ones on the diagonal."""
        self._graph()
        scale = self.coef.diagonal().rsqrt()
        correlations = self.coef * torch.outer(scale, scale)
        return 2 * correlations.diagonal().diag() - correlations

    def to_frame(self) -> Any:
        """The nonzero coefficients as a pandas data frame, with one row for each.

        The columns are `term` (the name of the feature, support vector or edge) and `coef`. A model
        with several outputs also has `output`, which holds the class label or the output's number.
        A penalty with groups adds `group`, and a graph adds `partial_correlation`. The intercept is
        not listed: read it from `intercept`.
        """
        frame = self._coefficients().frame()
        if isinstance(self._parametrization, GraphParametrization):
            correlations = self.partial_correlations.detach().cpu().numpy()
            frame["partial_correlation"] = [correlations[edge] for edge in self.active]
        return frame

    def _coefficients(self) -> Coefficients:
        return Coefficients.of(self._node, self._parametrization, self._terms)

    def to_networkx(self) -> Graph:
        """A graphical model as a networkx graph. An edge's "weight" is its partial correlation."""
        return graphs.network(self.partial_correlations, self.active, self._graph().names)

    def save(self, file: str | os.PathLike[str]) -> None:
        """Save the model without its training data. `torchpath.load` reads the file."""
        storage.write(state_of(detached(self)).record(), file, "solution")

    def to(self, device: Device) -> Solution:
        """Return this solution on `device`, with any training data. Gradients are preserved."""
        return moved_solution(self, Transfer(device, (Penalty,)))

    def _graph(self) -> GraphParametrization:
        if not isinstance(self._parametrization, GraphParametrization):
            raise InputError("only a GaussianGraphical solution has edges and partial correlations")
        return self._parametrization

    def _attached(self, method: str) -> Problem:
        if self._problem is None:
            raise InputError(
                f"{method} needs the training data, which saved models and a callback's solutions "
                "do not contain; fit the model again with tp.solve, or take it from a path that "
                "was loaded with loss="
            )
        return self._problem

    def refit(self, *, ridge: float | None = None, relax: float = 0.0) -> Solution:
        """Fit the active terms again without the penalty, which removes its shrinkage.

        The penalty's bounds and the loss's own ridge still apply. If the fit is not unique, the one
        with the smallest norm is returned. The result is differentiable if this solution is.

        Args:
            ridge: a value r adds r·‖β‖² to the loss. By default no ridge is added. The exception is
                a fit with no finite minimum, as when the classes are separable: a small ridge is
                then added, with a warning.
            relax: the `gamma` of glmnet's relaxed lasso. The result is
                relax·(this solution) + (1 − relax)·(the refit).
        """
        ridge = None if ridge is None else inputs.number("ridge", ridge)
        relax = inputs.number("relax", relax, 0, 1, "[]")
        whole = self._attached("refit")
        with working(whole):
            found = refit(whole, self._node, ridge)
            node = found.result(self.lam or 1.0)
            if relax:
                own = self._node
                size = self._parametrization.size
                blend = torch.lerp(node.dense(size), own.dense(size), relax)
                node = Node.of(relax * self.lam, blend, max(self.kkt, node.kkt or 0.0))
        x = None
        if self._x is not None and torch.is_grad_enabled():
            with full_precision(grad=True):
                x = torch.lerp(implicit(*found, found.node.lam), self._x, relax)
        return Solution(State(node, self._parametrization, self._terms, whole), x)

    @property
    def centres(self) -> Tensor:
        """The support vectors of a kernel model, one per row, in the units of the data."""
        model = self._parametrization
        if not isinstance(model, KernelParametrization) or model.points is None:
            raise InputError("only a model with a kernel function has centres; use solution.active")
        return model.points[torch.searchsorted(model.rows, model.used(self.coef))].double()

    def polish(self) -> Solution:
        """If the loss is a `Spline`, the solution of the original loss at the same λ."""
        spline = self._attached("polish")
        if spline.objective.original is None:
            return self
        if not spline.penalty.minimises:
            raise InputError(
                "polish does not apply to LAR, whose solutions do not minimise a penalised loss; "
                "trace the exact loss instead"
            )
        with working(spline):
            problem = Problem(spline.objective.original, spline.penalty, spline.terms)
            node = minimum(problem, self.lam, self._node)
        return Solution(State(node, self._parametrization, self._terms, problem))

    def plot(
        self,
        X: inputs.Data = None,
        y: inputs.Data = None,
        ax: Axes | None = None,
        *,
        positions: Mapping[Any, Any] | None = None,
    ) -> Axes:
        """Draw the coefficients, a decision boundary or a graph.

        Without data, this draws the nonzero coefficients: as a bar chart for one output, and as a
        heat map for several. If more than 40 features are active, it shows the 40 largest. A
        graphical model is drawn as a graph.

        Args:
            X: rows with two columns. If given, a classifier's decision boundary is drawn over them.
            y: the class labels of those rows, which colour the points.
            ax: the matplotlib axes to draw on. By default a new figure is created.
            positions: for a graph, a mapping from variables to points (x, y), such as a networkx
                layout. Pass the same mapping to compare several graphs. Variables that are not in
                it are placed automatically.

        Returns:
            The axes.
        """
        if isinstance(self._parametrization, GraphParametrization):
            return graphs.draw(self.to_networkx(), self.lam, ax, positions)
        if positions is not None:
            raise InputError("positions applies only to a GaussianGraphical solution")
        if X is None and y is not None:
            raise InputError("plot was given y without X; a decision boundary needs both")
        if X is None:
            return self._coefficients().draw(self._summary(), ax)
        return plots.boundary(self._parametrization, self.coef, self.intercept, X, y, ax)

    def __getstate__(self) -> dict[str, Any]:
        sharded = self._problem is not None and bool(self._problem.objective.shards)
        state = state_of(detached(self) if sharded else self)
        warm = state.warm_start and (
            state.warm_start.index,
            state.warm_start.x,
            state.warm_start.hessian,
        )
        return pickling.state(state.record(), state.problem) | {"warm_start": warm}

    def __setstate__(self, state: dict[str, Any]) -> None:
        warm = state.get("warm_start")
        restored = State.of(*pickling.restored(state))
        # A refit from an older release stored no KKT error, so compute it from its own problem.
        if restored.problem and state.get("refit") is not None:
            with working(restored.problem):
                restored = restored._replace(
                    node=replace(restored.node, kkt=kkt(restored.problem, restored.node))
                )
        Solution.__init__(self, restored._replace(warm_start=warm and WarmStart(*warm)))

    def __repr__(self) -> str:
        names = self.active_names
        shown = [labels.shown(name, 30) for name in names[:8]]
        if len(names) > len(shown):
            shown.append("…")
        listed = f": {', '.join(shown)}" if shown else ""
        return f"Solution({self._summary()}{listed})"

    def _summary(self) -> str:
        """The size, such as "50 weights, 5 per class", after λ if there is a penalty."""
        noun = self._terms.noun(self._parametrization)
        count = len(self.active)
        parts = [f"{count} {noun.removesuffix('s') if count == 1 else noun}"]

        # A sparsified or refitted model has λ = 0, but it is not the end of the path.
        if self.lam:
            parts.insert(0, f"λ = {self.lam:.6g}")
        elif noun == "weights" and self.coef.ndim == 2 and self.active:
            counts = set(self.coef.count_nonzero(1).tolist())
            if len(counts) == 1:
                parts.append(f"{counts.pop()} per {'class' if self.classes else 'output'}")
        return ", ".join(parts)


def state_of(solution: Solution) -> State:
    """The internal state of a solution, for use within the library."""
    return solution._state


def moved_solution(solution: Solution, transfer: Transfer) -> Solution:
    """The solution on the device of `transfer`. It is rebuilt from its pickled state."""
    if solution.coef.device == transfer.device:
        return solution
    twin = Solution.__new__(Solution)
    with full_precision(grad=torch.is_grad_enabled()):
        twin.__setstate__(transfer(solution.__getstate__()))
        return twin if solution._x is None else Solution(state_of(twin), transfer(solution._x))


def with_ridge(solution: Solution, ridge: float) -> Solution:
    """A copy of the solution whose `ridge` attribute has the given value."""
    state = state_of(solution)
    terms = replace(state.terms, ridge=float(ridge))
    return Solution(state._replace(terms=terms), solution._x)


def detached(solution: Solution) -> Solution:
    """A copy of the solution without its training data."""
    node, parametrization, terms, *_ = state_of(solution)
    node = replace(node, kkt=solution.kkt)
    return Solution(State(node, parametrization.reduced(node.index), terms, None))
