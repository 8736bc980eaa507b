"""Random problems: ordinary ones for the tests, and degenerate ones for the stress run."""

import itertools

import numpy as np
import torch
from oracle import Case

import torchpath as tp

SMOOTH = [
    "LeastSquares",
    "Logistic",
    "Poisson",
    "Exponential",
    "Probit",
    "Gamma",
    "Tweedie",
    "NegativeBinomial",
    "PanelCount",
    "Multinomial",
    "Responses",
    "Cox",
    "Criterion",
    "KernelLogistic",
    "KernelMultinomial",
    "GaussianGraphical",
]
SPLINES = ["Huber", "SquaredHinge"]
POLYHEDRAL = ["Quantile", "Hinge"]
BINARY = ["Logistic", "Exponential", "Probit", "SquaredHinge", "Hinge", "KernelLogistic"]
PENALTIES = ["Lasso", "LAR", "positive", "weighted", "ElasticNet", "GroupLasso"]
PENALTIES += ["GroupLAR-standard", "GroupLAR-l1", "GroupLAR-l2"]


def pseudo_huber(prediction, target):
    return torch.sqrt(1 + (prediction - target) ** 2) + 0.05 * prediction**2


def correlated(rng, n, p, rho=0.5):
    X = rng.standard_normal((n, p))
    for j in range(1, p):
        X[:, j] = rho * X[:, j - 1] + np.sqrt(1 - rho**2) * X[:, j]
    return X


def classes(score, count):
    """Labels in equal shares, by rank."""
    return score.argsort(kind="stable").argsort() * count // len(score)


def make_case(name, X=None, seed=0, integer=False, signal=None, **options):
    """A case of the named loss on X, with a response that depends on its first columns."""
    rng = np.random.default_rng(seed)
    X = correlated(rng, 40 if "Kernel" in name else 60, 6) if X is None else X
    n, Z = len(X), (X - X.mean(0)) / np.where(np.ptp(X, axis=0) > 0, X.std(0), 1)
    eta = Z[:, :3] @ np.array([0.8, -0.6, 0.4])[: Z.shape[1]]
    y = eta + rng.standard_normal(n) if signal is None else signal
    if name in BINARY:
        y = classes(y, 2)
    elif name in ("Multinomial", "KernelMultinomial"):
        y = classes(y, 3 + seed % 2)
    elif name in ("Poisson", "Tweedie", "NegativeBinomial", "PanelCount"):
        y = np.round(np.exp(np.clip(y, -3, 4) / 2)) + (name == "PanelCount") + (y == y.max())
    elif name == "Binomial":
        y = np.column_stack([y, Z[:, -1] + rng.standard_normal(n)])[:, : 1 + seed % 2]
        y = np.squeeze(np.column_stack([classes(v, 2 + seed % 3) for v in y.T]) / (1 + seed % 3))
        return Case(name, X, y, options)
    elif name == "Gamma":
        y = np.exp(np.clip(y, -4, 4) / 2)
    elif name == "Responses":
        name, y = "LeastSquares", np.column_stack([y, Z[:, -1] + rng.standard_normal(n)])
    elif name == "Cox":
        options = {"time": 1.0 + classes(-y, 5 if integer else n), **options}
        y = (np.arange(n) % 4 != 3).astype(float)
    elif name == "Criterion":
        options["criterion"] = pseudo_huber
    if "Kernel" in name:
        name, options = "KernelLogistic", {"gamma": 0.2, **options}
    y = np.round(y) if integer and name != "Gamma" else y
    return Case(name, X, None if name == "GaussianGraphical" else y, options)


def make_penalty(name, case, seed=0):
    rng = np.random.default_rng(seed)
    p = len(case.X) if case.name == "KernelLogistic" else case.X.shape[1]
    if name == "weighted":
        weights = rng.choice([0.5, 1.0, 2.0], (p, p) if case.y is None else p)
        if case.y is None:
            return tp.Lasso(np.maximum(weights, weights.T) * (1 - np.eye(p)))
        weights[-1] = np.inf if p > 2 else 1
        weights[0] = 0 if p > 1 and seed % 2 == 0 else 1
        return tp.Lasso(weights)
    if name.startswith("Group"):
        groups = rng.permutation(p) % max(1, (p + 1) // 2)
        return tp.GroupLasso(groups) if name == "GroupLasso" else tp.GroupLAR(groups, name[9:])
    return tp.Lasso(positive=True) if name == "positive" else getattr(tp, name)()


def makes_sense(loss, penalty):
    """Whether every knot of this pair can be traced."""
    if loss in POLYHEDRAL:
        return penalty in ("Lasso", "positive", "weighted")
    if loss in SPLINES:
        return penalty in ("Lasso", "LAR", "positive", "weighted")
    return loss != "GaussianGraphical" or not penalty.startswith("Group")


def hard_design(rng, kind):
    """A design, and a response with its symmetries if it has any."""
    n, p = int(rng.integers(8, 40)), int(rng.integers(1, 9))
    if kind == "correlated":
        return correlated(rng, n, p, rng.choice([0, 0.5, 0.9, 0.99, 0.999])), None
    if kind == "wide":
        return correlated(rng, int(rng.integers(8, 13)), int(rng.integers(13, 30))), None
    if kind == "binary":
        return rng.integers(0, 2, (n, p)).astype(float), rng.integers(0, 3, n).astype(float)
    if kind == "scaled":
        return correlated(rng, n, p) * 10.0 ** rng.integers(-8, 9), None
    if kind == "dependent":
        X = correlated(rng, n, max(2, p // 2))
        near = X[:, 1] + 1e-9 * rng.standard_normal(n)
        extras = [X[:, 0], -X[:, 1], (X[:, 0] + X[:, 1]) / 2, near, np.full(n, 0.1)]
        return np.column_stack([X, *(extras[i] for i in rng.permutation(5)[:3])]), None
    if kind == "factorial":
        X = np.array(list(itertools.product([-1.0, 1.0], repeat=int(rng.integers(3, 6)))))
        X = np.column_stack([X, X[:, 0] * X[:, 1], X[:, 1] * X[:, 2]])
        return X, X @ rng.integers(-1, 2, X.shape[1]) + X[:, :3].prod(1)
    if kind == "lattice":
        side = np.arange(rng.integers(3, 7), dtype=float)
        X = np.array(list(itertools.product(side - side.mean(), repeat=2)))
        return X, np.abs(X).max(1) if rng.random() < 0.5 else X.sum(1) % 2
    # Every pair of columns has exactly the same correlation.
    rho, p = rng.choice([0.1, 0.5, 0.9, -0.1]), p + 1
    root = np.linalg.cholesky((1 - rho) * np.eye(p) + rho).T * np.sqrt(p)
    X = np.vstack([root, -root] * 2)
    return X, X.sum(1)


DESIGNS = ["correlated", "wide", "binary", "scaled", "dependent", "factorial", "lattice", "equal"]


def hard_problem(seed, loss=None):
    """A case, a penalty and the arguments of `trace`."""
    rng = np.random.default_rng(seed)
    drawn = rng.choice(SMOOTH + 2 * (SPLINES + POLYHEDRAL + ["LeastSquares", "Logistic"]))
    loss = loss or drawn
    names = [name for name in PENALTIES + ["Lasso"] * 4 if makes_sense(loss, name)]
    name, kind = rng.choice(names), rng.choice(DESIGNS)
    X, signal = hard_design(rng, kind)
    options = {}
    if "Kernel" in loss:
        X, signal = X[:25], None if signal is None else signal[:25]
        spread = X.var(0).sum() or 1.0
        options = {"gamma": rng.choice([0.1, 1, 10]) / spread, "ridge": rng.choice([0, 1e-3])}
    elif loss == "GaussianGraphical":
        X = np.column_stack(
            [
                X[:, np.ptp(X, axis=0) > 0][:, :9],
                rng.permutation(X[:, 0]) + X.std() * np.arange(len(X)) / len(X),
            ][: 1 + (kind != "equal")]
        )
    elif loss == "Quantile":
        options["quantile"] = rng.choice([0.1, 0.5, 0.5, 0.75])
    elif loss == "Huber":
        options["delta"] = rng.choice([0.05, 0.5, 1.0])
    if "Kernel" not in loss and (rng.random() < 0.3 or (kind == "scaled" and loss in POLYHEDRAL)):
        options["standardize"] = True
    if rng.random() < 0.2:
        options["weights"] = rng.integers(1, 4, len(X))
    case = make_case(loss, X, seed, rng.random() < 0.4, signal, **options)
    penalty = make_penalty(name, case, 1 if kind != "correlated" or len(X) < 30 else seed)
    arguments = {"lambda_min_ratio": rng.choice([1e-1, 1e-2, 1e-3]), "progress": False}
    if "LAR" not in name and loss not in POLYHEDRAL and rng.random() < 0.25:
        arguments["lambdas"] = int(rng.choice([3, 12]))
    elif loss in SMOOTH and rng.random() < 0.05:
        arguments["integrator"] = "ode"
    elif rng.random() < (0.5 if loss in ["LeastSquares", *SPLINES, *POLYHEDRAL] else 0.15):
        del arguments["lambda_min_ratio"]
    return case, penalty, arguments


def single_problem(seed):
    """A hard problem on data that are rounded to float32."""
    case, penalty, arguments = hard_problem(10**6 + seed)
    case.X = case.X.astype(np.float32)
    return case, penalty, arguments


def bounded_problem(seed):
    """A hard problem in a box, or with binomial shares, or with a penalised diagonal."""
    rng = np.random.default_rng(seed)
    loss = {0: "Binomial", 1: "GaussianGraphical"}.get(seed % 8)
    case, penalty, arguments = hard_problem(2 * 10**6 + seed, loss)
    if loss and seed % 3 == 0 and not (case.y is None and type(penalty) is not tp.LAR):
        case.options |= {"penalize_diagonal": True} if case.y is None else {}
        return case, penalty, arguments
    weights = None if case.y is None or "Group" in repr(penalty) else penalty.weights
    free = tp.trace(case.loss(), lambda_min_ratio=0.3, progress=False)
    coef = free.at(free.lambdas[-1]).coef.numpy()
    size = abs(coef - np.diag(np.diag(coef)) if case.y is None else coef).max() or 1.0
    shape = coef.shape if case.y is None else coef.shape[-1:] * (seed % 5 > 0)
    lower, upper = size * rng.choice([0, 0.3, 0.3, 1, 2, np.inf], (2, *shape))
    if case.y is None:
        lower, upper = np.maximum(lower, lower.T), np.maximum(upper, upper.T)
        case.options["penalize_diagonal"] = loss is not None
    if isinstance(penalty, tp.ElasticNet) and loss != "GaussianGraphical":
        return case, tp.ElasticNet(lower=-lower, upper=upper), arguments
    return case, tp.Lasso(weights, lower=-lower, upper=upper), arguments


LARGE_LOSSES = ["Logistic", "Multinomial", "Poisson", "Responses", "Huber", "Probit", "Gamma"]
LARGE_DESIGNS = ["plain", "scaled", "separable", "dependent", "shifted", "rare", "sorted"]


def large_problem(seed):
    """One with enough rows for float32 steps, sampled Hessians and shortlists of kernel columns."""
    rng = np.random.default_rng(seed)
    loss = rng.choice([*LARGE_LOSSES, "Logistic", "Multinomial", "KernelLogistic"])
    kind, kernel = LARGE_DESIGNS[seed % len(LARGE_DESIGNS)], loss == "KernelLogistic"
    n, p = (3000, 12) if kernel else (int(rng.integers(7000, 12000)), int(rng.integers(50, 140)))
    X = correlated(rng, n, p, rng.choice([0.5, 0.95]))
    signal = X[:, : p // 2] @ rng.standard_normal(p // 2)
    signal = signal / signal.std() + (1e-3 if kind == "separable" else 1) * rng.standard_normal(n)
    if kind == "scaled":
        X *= 10.0 ** rng.uniform(-2, 2, p) * 10.0 ** rng.choice([-12, 0, 12])
    elif kind == "dependent":
        X = np.c_[X[:, : p // 3] @ rng.standard_normal((p // 3, p - 2)), X[:, :1], X[:, :1]]
    elif kind == "shifted":
        X += 10.0 ** rng.uniform(0, rng.choice([2, 5]), p)
    elif kind == "rare":
        X *= rng.random((n, p)) < 10.0 ** rng.uniform(-3.5, 0, p)
    elif kind == "sorted":
        X, signal = X[signal.argsort()], np.sort(signal)
    half = kind in ("plain", "rare") and rng.random() < 0.5
    X = X.astype(np.float16 if half else rng.choice([np.float32, np.float32, np.float64]))
    options = {"standardize": bool(rng.random() < 0.5)}
    if kernel:
        gamma = rng.choice([0.3, 3]) / X.astype(float).var(0).sum()
        options = {"gamma": gamma, "ridge": rng.choice([0, 1e-4])}
    if rng.random() < 0.2:
        options["weights"] = rng.integers(0, 3, n)
    case = make_case(loss, X.astype(float), seed, signal=signal, **options)
    case.X = X
    name = rng.choice(["Lasso", "Lasso", "positive", "ElasticNet", "GroupLasso"])
    ratio = rng.choice([1e-1, 1e-2] if kernel else [1e-2, 1e-3, 1e-4])
    arguments = {"lambdas": int(rng.choice([3, 10])), "lambda_min_ratio": ratio, "progress": False}
    return case, make_penalty(name, case, 1), arguments


def many_problem(seed):
    """One with 32 to 80 outputs, of balanced or very uneven classes, and often twin columns."""
    rng = np.random.default_rng(seed)
    outputs, p = int(rng.integers(32, 81)), int(rng.integers(20, 60))
    n, kind = 2**18 // outputs + int(rng.integers(1, 500)), ["plain", "pixels", "twins"][seed % 3]
    shares = 1 / np.arange(1, outputs + 1) ** rng.choice([0, 1.5])
    y = np.r_[np.arange(outputs).repeat(3), rng.choice(outputs, n, p=shares / shares.sum())]
    X = rng.standard_normal((len(y), p)) + rng.choice([1, 4]) * (rng.random((outputs, p)) < 0.1)[y]
    if kind == "pixels":  # Each is a blur of its neighbours, and dark in most images.
        X = (X @ np.exp(-((np.arange(p)[:, None] - np.arange(p)) ** 2) / 50)).clip(0)
    elif kind == "twins":
        X[:, p // 2 :] = X[:, : p - p // 2] + rng.choice([0, 1e-6, 1e-2]) * X[:, p // 2 :]
    options, name = {"standardize": bool(rng.random() < 0.7)}, "Multinomial"
    if rng.random() < 0.3:
        name, y = rng.choice(["Binomial", "LeastSquares"]), np.eye(outputs)[y]
    case = Case(name, X.astype(rng.choice([np.float16, np.float32, np.float64])), y, options)
    penalty = [tp.Lasso(), tp.ElasticNet(0.99), tp.GroupLasso()][rng.integers(3)]
    arguments = {"lambdas": 4, "lambda_min_ratio": rng.choice([0.1, 0.02]), "progress": False}
    if rng.random() < 0.5:
        arguments["max_active"] = p // 3 if isinstance(penalty, tp.GroupLasso) else 2 * outputs
    return case, penalty, arguments


FAMILIES = {
    "small": hard_problem,
    "single": single_problem,
    "bounded": bounded_problem,
    "large": large_problem,
    "many": many_problem,
}
