"""Where features meet: an entry point, a loss, a penalty, options, a container and a later use.

A seed draws one of each. The answer is checked by `oracle`, which shares no code with the library.
A badly chosen model can be optimal on its own terms, so `check_meaning` also looks at which terms
it has. Each draw lowers some of the size thresholds in `routes`, so that every route runs.
"""

import copy
import io
import pickle
import tempfile
import traceback
import warnings
from dataclasses import dataclass, replace
from pathlib import Path
from types import SimpleNamespace

import matplotlib.pyplot as plt
import meetings_pruning
import numpy as np
import oracle
import pandas as pd
import routes
import scipy.sparse
import torch
from networks import Network, loader, trainer
from problems import (
    BINARY,
    POLYHEDRAL,
    SMOOTH,
    SPLINES,
    correlated,
    make_case,
    make_penalty,
    makes_sense,
)
from torch.testing import assert_close

import torchpath as tp
import torchpath.sklearn as estimators
from torchpath.lightning import PathCallback

LOSSES = [*SMOOTH, *SPLINES, *POLYHEDRAL, "Binomial", "LeastSquares", "Logistic", "Multinomial"]
CLASSIFIERS = [*BINARY, "Multinomial", "KernelLogistic"]
PENALTIES = ["Lasso", "Lasso", "positive", "weighted", "ElasticNet", "GroupLasso", "box", "free"]
PENALTIES = [*PENALTIES, *PENALTIES, "free", "own", "own positive"]  # One's own are slow.
DESIGNS = {"correlated": 0.4, "wide": 0.1, "low rank": 0.22, "planted": 0.28}
DIFFICULTIES = {"none": 0.61, "rare class": 0.13, "large weights": 0.13, "outliers": 0.13}
PLANTED = [1, 2, 3]
"""The strong features of a planted design. Feature 0 is weak, and the last may be a response's."""
CONTAINERS = [
    "array",
    "tensor",
    "frame",
    "shuffled series",
    "sparse",
    "float32",
    "int8",
    "in place",
]
TOLERANCE = 2e-6
ROUNDING = 10 * np.finfo(float).eps
"""The data are of size 1, so float64 cannot make a gradient smaller than this, at any λ."""


class OwnLasso(tp.Penalty):
    def value(self, coef):
        return coef.abs().sum()

    def prox(self, coef, step):
        return torch.nn.functional.softshrink(coef, step)


class OwnPositiveLasso(tp.Penalty):
    def value(self, coef):
        return coef.sum() if (coef >= 0).all() else coef.new_tensor(torch.inf)

    def prox(self, coef, step):
        return (coef - step).clamp_min(0)


@dataclass
class Draw:
    """A problem, as the oracle sees it (`case`) and as a user passes it (`X`, `y`, `options`)."""

    rng: np.random.Generator
    case: oracle.Case
    penalty: tp.Penalty
    design: str
    difficulty: str
    container: str
    X: object
    y: object
    options: dict
    said: list

    def pick(self, name, *choices):
        choice = choices[self.rng.integers(len(choices))]
        self.said.append(f"{name}={getattr(choice, '__name__', choice)}")
        return choice

    @property
    def is_graph(self):
        return self.case.y is None

    @property
    def is_kernel(self):
        return self.case.name == "KernelLogistic"

    @property
    def plain_penalty(self):
        """The built-in penalty that equals this one, which the oracle can read."""
        twins = {OwnLasso: tp.Lasso(), OwnPositiveLasso: tp.Lasso(positive=True)}
        return twins.get(type(self.penalty), self.penalty)

    def loss(self):
        return oracle.Case(self.case.name, self.X, self.y, self.options).loss()

    def first_knot(self):
        path = tp.trace(self.loss(), self.penalty, lambdas=2, lambda_min_ratio=0.9, progress=False)
        top = float(path.lambdas[0])
        return top if 0 < top < np.inf else 1.0

    def check(self, solution, case=None):
        """The solution is optimal at its λ."""
        case = case or self.case
        penalty = self.plain_penalty
        if not 1e-10 < solution.lam < np.inf:
            return
        if case.name in POLYHEDRAL:
            best, objective = oracle.linear_program(case, solution.lam, penalty)
            assert objective(solution) <= best + 1e-8 * (1 + best)
        else:
            error = oracle.kkt(case, solution, penalty)
            assert error <= TOLERANCE or error * solution.lam <= ROUNDING, error

    def check_is_empty(self, case):
        """No penalised term lowers the loss of a linear program."""
        ends = [oracle.linear_program(case, lam, self.plain_penalty)[0] for lam in (0.0, 1e6)]
        assert ends[0] >= ends[1] - 1e-8 * (1 + ends[1])

    def free_column_separates(self):
        """Whether column 0 has no penalty, and puts a class at one end, to within `TOLERANCE`."""
        weights = getattr(self.penalty, "weights", None)
        if self.case.name not in CLASSIFIERS or weights is None or np.ravel(weights)[0] != 0:
            return False
        counted = self.case.weights > 0
        column = self.case.design()[0][counted, 0]
        y = oracle.tensor(self.case.y)[counted]
        overlap = min(
            float(side[y == label].max() - side[y != label].min())
            for label in y.unique()
            for side in (column, -column)
        )
        return overlap <= TOLERANCE * float(column.max() - column.min())

    def check_meaning(self, solution):
        """The bounds hold, unpenalised features are kept, and no noise displaces a strong one."""
        if self.is_graph or self.is_kernel:
            return
        penalty = self.plain_penalty
        coef = oracle.tensor(solution.coef)
        lower, upper = oracle.box(penalty, coef)
        assert ((lower <= coef) & (coef <= upper)).all(), "a bound is broken"
        if isinstance(penalty, tp.GroupLasso):
            return

        used = coef.reshape(-1, coef.shape[-1]).any(0)
        weights = oracle.tensor(1 if penalty.weights is None else penalty.weights).expand(len(used))
        assert not used[weights.isinf()].any(), "an excluded feature is used"
        if self.case.name not in POLYHEDRAL:  # At a vertex, any coefficient can be exactly zero.
            assert used[weights == 0].all(), "an unpenalised feature is dropped"
        if self.design == "planted" and used[PLANTED[-1] + 1 : -1].any():
            assert used[PLANTED].all(), f"noise displaces a strong feature: {solution.active}"


def _options(name, rows, rng):
    options = {}
    if "Kernel" not in name and rng.random() < 0.4:
        options["standardize"] = True
    if rng.random() < 0.3:
        options["weights"] = rng.choice([0.0, 1.0, 1.0, 1.0, 2.0, 3.5], rows)
    if name == "GaussianGraphical":
        return options
    if rng.random() < 0.2 and name not in POLYHEDRAL:
        options["ridge"] = 0.01
    if rng.random() < 0.15 and name not in ("Cox", "PanelCount"):
        options["intercept"] = False
    if rng.random() < 0.15 and name not in ("Responses", "Binomial") and "Multi" not in name:
        options["offset"] = 0.3 * rng.standard_normal(rows)
    return options


def _penalty(name, case):
    if name == "own":
        return OwnLasso()
    if name == "own positive":
        return OwnPositiveLasso()
    if name == "free":
        return tp.Lasso(np.arange(case.X.shape[1]) > 0)
    if name == "box":
        return tp.Lasso(lower=-0.2, upper=0.4)
    return make_penalty(name, case, 1 + (case.X.shape[1] < len(case.X) // 4))


def _contained(container, case, rng):
    """X, y and the options of a case, in a container."""
    X, y, options = case.X, case.y, dict(case.options)
    if container == "tensor":
        return torch.tensor(X), y if y is None else torch.tensor(y), options
    if container in ("float32", "int8"):
        return X.astype(container), y, options
    if container == "sparse":
        return scipy.sparse.csr_array(X), y, options
    if container == "in place" and y is not None:
        return X, y, options | {"copy": False}
    if container in ("frame", "shuffled series"):
        index = pd.Index(np.arange(len(X))[::-1] + 100)
        X = pd.DataFrame(X, index).add_prefix("x")
    if container == "shuffled series":
        order = rng.permutation(len(X))
        if y is not None and y.ndim == 1:
            y = pd.Series(y, index).iloc[order]
        for key in {"weights", "offset", "time"} & set(options):
            options[key] = pd.Series(options[key], index).iloc[order[::-1]]
    return X, y, options


def _choice(rng, shares):
    return str(rng.choice(list(shares), p=list(shares.values())))


def _planted(rng):
    """Columns, and a signal to which only the first four of them contribute.

    The others are made uncorrelated with it, so that no chance can favour them.
    """
    columns = rng.standard_normal((240, 12))
    basis = np.linalg.qr(columns - columns.mean(0))[0] * np.sqrt(len(columns))
    X, noise = basis[:, :-1], basis[:, -1]
    return X, X[:, :4] @ [0.4, 1.0, 1.0, 1.0] + noise


def _columns(design, rng):
    """X, and the signal behind the response if the design has its own."""
    rows = int(rng.integers(40, 90))
    if design == "planted":
        return _planted(rng)
    if design == "low rank":  # The entries are halves, so the rank survives every container.
        rank = int(rng.integers(4, 7))
        loadings = np.c_[np.eye(rank), rng.integers(-1, 2, (rank, int(rng.integers(8, 30))))]
        return rng.integers(-3, 4, (rows, rank)) @ loadings / 2, None
    columns = 110 if design == "wide" else int(rng.integers(5, 12))
    return correlated(rng, rows, columns, rng.choice([0.3, 0.9])), None


def _make_difficult(case, difficulty, rng):
    rows = len(case.X)
    if difficulty == "large weights":
        case.options["weights"] = np.round(10 ** rng.uniform(2, 4, rows))
    elif difficulty == "rare class" and case.name in [*BINARY, "Multinomial"]:
        members = np.flatnonzero(case.y == case.y.max())
        case.y[rng.permutation(members)[6:]] -= 1
        if "weights" in case.options:
            case.options["weights"][members] = 1.0
    elif difficulty == "outliers":
        wild = rng.choice(rows, 2, replace=False)
        if case.name in ("LeastSquares", "Huber", "Quantile", "Criterion"):
            case.y[wild] *= 100
        else:
            case.X[wild, -1] *= 8


def draw(seed, losses, said):
    rng = np.random.default_rng([seed, 1])
    name = str(rng.choice(losses))
    has_features = "Kernel" not in name and name != "GaussianGraphical"
    container = str(rng.choice(CONTAINERS))
    design = _choice(rng, DESIGNS) if has_features else "correlated"
    difficulty = "none" if design == "planted" else _choice(rng, DIFFICULTIES)

    X, signal = _columns(design, rng)
    if container == "sparse" and design in ("correlated", "wide"):
        X *= rng.random(X.shape) < 0.6
    X = np.round(2 * X) if container == "int8" else X.astype(np.float32).astype(float)
    case = make_case(name, X, seed, signal=signal, **_options(name, len(X), rng))
    _make_difficult(case, difficulty, rng)

    any_penalty = name not in POLYHEDRAL
    kinds = [k for k in PENALTIES if any_penalty or k in ("box", "free") or makes_sense(name, k)]
    kinds = [kind for kind in kinds if kind != "GroupLasso" or case.y is not None]
    kinds = [kind for kind in kinds if kind != "free" or has_features]
    if design == "planted":  # Unequal weights may rightly prefer noise.
        kinds = ["free" if kind == "weighted" else kind for kind in kinds]
    kind = str(rng.choice(kinds))

    said += [name, kind, design, difficulty, container, str(X.shape), *case.options]
    data = _contained(container, case, rng)
    return Draw(rng, case, _penalty(kind, case), design, difficulty, container, *data, said)


# Entry points. Each checks its answer, and returns a solution for a later use.


def trace(d):
    by_knots = isinstance(d.penalty, tp.Lasso | tp.GroupLasso) and d.case.name not in SPLINES
    options = {"lambda_min_ratio": 0.1, "progress": False}
    options["lambdas"] = d.pick("lambdas", None if by_knots else 3, 5, 25)
    if options["lambdas"] is None and d.case.name in SMOOTH:
        options["integrator"] = d.pick("integrator", "auto", "auto", "newton", "dopri5")
    options |= d.pick("end", {}, {"max_active": 4}, {"stop": lambda s: len(s.active) > 2})
    path = tp.trace(d.loss(), d.penalty, **options)
    assert path.stop.name in ("COMPLETE", "LAMBDA_MIN", "MAX_ACTIVE", "REQUESTED"), path.stop
    path = d.pick("stored", lambda p: p, pickled, saved, copy.deepcopy)(path)
    for lam in path.lambdas.tolist()[::-4]:
        d.check(path.at(lam))
    assert len(path.to_frame()) and len(path.coefs()) == len(path.lambdas)
    if d.pick("plot", False, False, False, True):
        path.plot()
    return path.at(path.lambdas[-1])


def solve(d):
    if d.pick("by", "lam", "size") == "size":
        size = d.pick("size", 1, 3, 4)
        solution = tp.solve(d.loss(), d.penalty, size=size, progress=False)
    else:
        lam = d.pick("share", 0.1, 0.5, 1.5) * d.first_knot()
        start = tp.solve(d.loss(), d.penalty, 2 * lam) if d.pick("warm", False, True) else None
        solution = tp.solve(d.loss(), d.penalty, lam, start=start, progress=False)
    d.check(solution)
    return solution


def sparsify(d):
    size = d.pick("size", 2, 4, 4)
    ridge = None if d.case.name in POLYHEDRAL or d.is_graph else d.pick("ridge", None, 0.03)
    each = np.ndim(d.case.y) == 2 or (d.case.name == "Multinomial")
    each = each and not isinstance(d.penalty, tp.GroupLasso) and d.pick("per_output", False, True)
    move = d.is_kernel and d.pick("move", False, True)
    options = {"ridge": ridge, "per_output": each, "move": move, "progress": False}
    solution = tp.sparsify(d.loss(), d.penalty, size=size, **options)
    assert solution.kkt <= 1e-5, solution.kkt
    coef = oracle.tensor(solution.coef)
    if each:
        assert (coef.count_nonzero(-1) <= size).all()
    elif not isinstance(d.penalty, tp.GroupLasso):
        assert len(solution.active) <= size
    if ridge and not d.is_kernel:
        lower, upper = oracle.box(d.plain_penalty, coef)
        # With a given ridge, the weights are a minimum on their support, unless a bound stops them.
        total = ridge + d.case.options.get("ridge", 0)
        gradient = replace(d.case, options=d.case.options | {"ridge": total}).gradients(solution)[1]
        inside = (coef != 0) & (lower + 1e-12 < coef) & (coef < upper - 1e-12)
        assert float((gradient * inside).abs().max()) <= 1e-6
    return solution


def cross_validate(d):
    options = {"folds": 3, "progress": False}
    options |= d.pick(
        "of",
        {"lambdas": 10, "lambda_min_ratio": 0.1},
        {"sizes": [1, 3]},
        {"sizes": [2, 3], "sparsify": True},
    )
    if d.pick("groups", False, False, True):
        options["groups"] = np.arange(len(d.case.X)) // 3
    result = tp.cross_validate(d.loss(), d.penalty, **options)
    assert result.scores.isfinite().any(1).all()
    result = d.pick("stored", lambda r: r, pickled)(result)
    d.check(result.best)
    return result.best


def stability(d):
    size = d.pick("size", None, 3)
    result = tp.stability(d.loss(), d.penalty, subsamples=4, size=size, progress=False)
    assert all(0 < share <= 1 for share in result.frequencies.values())
    return d.pick("stored", lambda r: r, pickled)(result).solution


def batch(d):
    counts = d.rng.integers(1, 4, (3, len(d.case.X))) * d.case.options.get("weights", 1)
    options = {key: value for key, value in d.options.items() if key != "weights"}
    problems = tp.Batch(getattr(tp.losses, d.case.name), d.X, d.y, weights=counts, **options)
    how = d.pick("by", "lam", "size", "grid")
    if how == "grid":
        paths = tp.trace(problems, d.penalty, lambdas=4, lambda_min_ratio=0.2, progress=False)
        if paths.lambdas.tolist() == [0]:  # A rare class can leave a hinge empty at every λ.
            for weights in counts:
                case = replace(d.case, options=d.case.options | {"weights": weights})
                d.check_is_empty(case)
        else:
            assert len(paths.lambdas) == 4
        found = paths.at(float(paths.lambdas[-1]))
    else:
        wanted = {"size": 3} if how == "size" else {"lam": 0.3 * d.first_knot()}
        found = tp.solve(problems, d.penalty, **wanted, progress=False)
    found = d.pick("stored", lambda r: r, pickled)(found)
    for i, weights in enumerate(counts):
        d.check(found[i], replace(d.case, options=d.case.options | {"weights": weights}))
    return found[0]


def estimator(d):
    options = d.case.options
    kind = estimators.PathRegressor if d.case.name == "LeastSquares" else estimators.PathClassifier
    choice = d.pick("by", {}, {"alpha": 0.05}, {"size": 3}, {"size": 3, "sparsify": True})
    model = kind(
        penalty=d.penalty,
        fit_intercept=options.get("intercept", True),
        standardize=options.get("standardize", False),
        ridge=options.get("ridge", 0.0),
        **choice,
    )
    model = pickled(model.fit(d.X, d.case.y, sample_weight=options.get("weights")))
    assert len(model.predict(d.X)) == len(d.case.X)
    d.check(model.solution_, replace(d.case, options=options | {"offset": 0}))
    return model.solution_


CRITERIA = {
    "LeastSquares": lambda eta, y: (eta - y).square() / 2,
    "Logistic": torch.nn.BCEWithLogitsLoss(),
    "Poisson": torch.nn.PoissonNLLLoss(),
    "Multinomial": torch.nn.functional.cross_entropy,
}


def _by_parameter(penalty, outputs):
    """A penalty on a linear model's features, as one on the weight of an nn.Linear."""
    if isinstance(penalty, tp.GroupLasso):
        return tp.GroupLasso(np.tile(penalty.groups, outputs))
    twin = copy.copy(penalty)
    for name, value in vars(penalty).items():
        if name != "l1_ratio" and value is not None:
            setattr(twin, name, {"weight": value})
    return twin


def module(d):
    """An nn.Linear under `ModuleLoss`, which the oracle checks as the linear model that it is."""
    kept = {key: value for key, value in d.case.options.items() if key in ("weights", "intercept")}
    d.case = case = replace(d.case, options=kept)
    outputs = int(case.y.max()) + 1 if case.name == "Multinomial" else 1
    layer = torch.nn.Linear(case.X.shape[1], outputs, bias=case.has_intercept)
    X = torch.tensor(case.X, dtype=d.pick("dtype", torch.float32, torch.float64))
    given = d.pick("inputs", lambda X: X, lambda X: (X,), lambda X: {"input": X})(X)
    loss = tp.losses.ModuleLoss(
        layer, CRITERIA[case.name], given, case.y, None, kept.get("weights")
    )
    penalty = _by_parameter(d.plain_penalty, outputs)  # One's own takes too many passes.

    verb = d.pick("verb", "knots", "grid", "solve", "solve", "sparsify", "folds", "stability")
    size = 4 * (1 if isinstance(penalty, tp.GroupLasso) else outputs)
    if verb in ("knots", "grid"):
        extent = {"lambdas": 5} if verb == "grid" else {"max_knots": 4}
        path = tp.trace(loss, penalty, lambda_min_ratio=0.2, **extent, progress=False)
        solution = path.at(path.lambdas[-1])
    elif verb == "folds":
        grid = {"lambdas": 3, "lambda_min_ratio": 0.2}
        solution = tp.cross_validate(loss, penalty, folds=2, **grid, progress=False).best
    elif verb == "stability":
        solution = tp.stability(loss, penalty, subsamples=2, size=size, progress=False).solution
    else:
        solution = getattr(tp, verb)(loss, penalty, size=size, progress=False)

    fitted = solution.module().double()
    assert_close(solution.predict(given), fitted(X.double()).detach(), rtol=1e-4, atol=1e-4)
    coef = solution.coef.view(outputs, -1).squeeze(0)
    intercept = solution.intercept.squeeze(0) if case.has_intercept else coef.new_zeros(())
    linear = SimpleNamespace(
        coef=coef, intercept=intercept, lam=solution.lam, active=solution.active
    )
    d.check(linear)
    d.check_meaning(linear)


def callback(d):
    """A head of a small network, under the penalty and a draw of the callback's options."""
    options = d.pick("when", {}, {"at_start": True, "max_traces": 1}, {"every_n_steps": 4})
    options |= d.pick(
        "choice", {}, {"select": 2}, {"select": [3, 2]}, {"select": 2, "sparsify": True}
    )
    penalty = d.pick("penalty", None, tp.ElasticNet(0.9), tp.GroupLasso(), tp.Lasso(positive=True))
    net, write = Network(d.pick("norm", False, True)), d.pick("write", False, True)
    hook = PathCallback("head", penalty=penalty, write=write, **options)
    trainer(hook).fit(net, loader(64))
    trained_on = write and "max_traces" in options
    assert np.isnan(hook.solution.kkt) if trained_on else hook.solution.kkt <= 1e-5
    if write:
        kept = net.head.weight.count_nonzero(0) > 0
        assert not (kept & (hook.solution.coef.reshape(-1, 8).count_nonzero(0) == 0)).any()
    copy.deepcopy(hook).load_state_dict(pickled(hook.state_dict()))


# Later uses


def pickled(value):
    return pickle.loads(pickle.dumps(value))


def saved(value):
    with tempfile.TemporaryDirectory() as folder:
        value.save(file := Path(folder) / "stored")
        return tp.load(file)


def _scores(d, solution):
    """The linear predictor of the training rows, checked against the coefficients."""
    found = solution.decision_function(d.X, offset=d.case.options.get("offset"))
    if not (d.is_graph or d.is_kernel):
        eta = oracle.tensor(d.case.X) @ oracle.tensor(solution.coef).t()
        eta += oracle.tensor(solution.intercept) + oracle.tensor(d.case.options.get("offset", 0))
        assert_close(oracle.tensor(found), eta)
    return found


def predict(d, solution):
    assert _scores(d, solution).isfinite().all()
    if not d.is_graph:
        assert len(solution.predict(d.X, offset=d.case.options.get("offset"))) == len(d.case.X)


def store(d, solution):
    twin = d.pick("as", pickled, saved, copy.deepcopy, lambda s: s.to("cpu"))(solution)
    assert twin.active == solution.active
    assert_close(_scores(d, twin), _scores(d, solution))


def export(d, solution):
    torch.save(solution.module().state_dict(), buffer := io.BytesIO())
    buffer.seek(0)
    module = tp.modules.from_state_dict(torch.load(buffer))
    expected = oracle.tensor(_scores(d, solution)) - oracle.tensor(d.case.options.get("offset", 0))
    found = module.double()(oracle.tensor(d.case.X)).detach()
    assert_close(found.reshape(expected.shape), expected, rtol=1e-4, atol=1e-4)


def refit(d, solution):
    refitted = solution.refit()
    assert set(refitted.active) <= set(solution.active)
    assert _scores(d, refitted).isfinite().all()


def plot(d, solution):
    assert repr(solution)
    if d.is_graph:
        assert solution.to_networkx().number_of_edges() == len(solution.active)
        solution.plot()


ONE_OUTPUT = ["LeastSquares", "Poisson", "Gamma", *SPLINES, *POLYHEDRAL, *BINARY[:3]]
ENTRY_POINTS = {
    trace: LOSSES,
    solve: LOSSES,
    sparsify: [*LOSSES, "Multinomial", "Multinomial"],
    cross_validate: LOSSES,
    stability: LOSSES,
    batch: ONE_OUTPUT,
    estimator: ["LeastSquares", "Logistic", "Multinomial"],
    callback: ["Multinomial"],
    meetings_pruning.prune: ["Multinomial"],
    meetings_pruning.pruning_callback: ["Multinomial"],
    module: list(CRITERIA),
}
SHARES = np.array([4, 5, 5, 1.5, 1.5, 2, 1.5, 0.3, 0.3, 0.2, 0.8])
REFUSALS = (
    "refit needs the training data",
    "centres can move only if",
    "a support vector is a row",
    "are unpenalised and always",
    "but this problem has only",
    "per_output counts single weights",
)
"""What the library may say that it cannot do. Any other refusal is a fault."""


def _may_refuse(d, error):
    reasons = list(REFUSALS)
    if d.plain_penalty is not d.penalty and "sparsify" in " ".join(d.said):
        reasons.append(type(d.penalty).__name__)  # A budget honours one's own penalty, or names it.
    # In a fold, one free feature can also separate the few rows of a rare class.
    if d.difficulty == "rare class" or d.free_column_separates():
        reasons.append("unpenalised coefficients have no")
    return isinstance(error, tp.InputError) and any(reason in str(error) for reason in reasons)


def _cause(failure):
    """An exception, and the line that raised it."""
    place = traceback.extract_tb(failure.__traceback__)[-1]
    return f"{failure!r} at {Path(place.filename).name}:{place.lineno}"


def judge(seed):
    """The outcome of one draw, and a description of it."""
    rng = np.random.default_rng(seed)
    entry_point = rng.choice(list(ENTRY_POINTS), p=SHARES / SHARES.sum())
    said = [f"meetings seed {seed}:", entry_point.__name__]
    d = draw(seed, ENTRY_POINTS[entry_point], said)
    thresholds = routes.drawn_thresholds(seed)
    said.append(f"({len(thresholds)} thresholds lowered)")
    try:
        with warnings.catch_warnings(), routes.lowered(thresholds):
            warnings.simplefilter("ignore")
            solution = entry_point(d)
            if solution is not None:
                d.check_meaning(solution)
                d.pick("then", predict, store, export, refit, plot)(d, solution)
    except TimeoutError:
        return "hung", " ".join(said)
    except AssertionError as failure:
        return "silently wrong", f"{' '.join(said)}: {_cause(failure)}"
    except Exception as failure:
        outcome = "refused" if _may_refuse(d, failure) else "raised"
        return outcome, f"{' '.join(said)}: {_cause(failure)}"
    finally:
        plt.close("all")
    return "exact", " ".join(said)
