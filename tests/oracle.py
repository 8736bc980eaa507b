"""The optimality conditions, from the textbook formulas. Shares no code with the library."""

from dataclasses import dataclass, field
from itertools import pairwise

import numpy as np
import scipy.optimize
import scipy.sparse
import torch
from torch.nn.functional import softplus

import torchpath as tp


def tensor(value):
    if isinstance(value, torch.Tensor):
        return value.detach().cpu().double()
    return torch.tensor(np.asarray(value, dtype=float), device="cpu")


def squared_distances(X):
    return torch.cat([(rows[:, None] - X).square().sum(2) for rows in X.split(64)])


def huber(r, delta):
    return torch.where(r.abs() <= delta, r**2 / 2, delta * (r.abs() - delta / 2))


def margin(eta, y):
    return (2 * y - 1) * eta


ROWS = {
    "LeastSquares": lambda eta, y, o: ((eta - y) ** 2 / 2).reshape(len(y), -1).sum(1),
    "Logistic": lambda eta, y, o: softplus(-margin(eta, y), threshold=100),
    "Binomial": lambda eta, y, o: (
        (softplus(eta, threshold=100) - y * eta).reshape(len(y), -1).sum(1)
    ),
    "Exponential": lambda eta, y, o: (-margin(eta, y)).exp(),
    "Probit": lambda eta, y, o: -torch.special.log_ndtr(margin(eta, y)),
    "Poisson": lambda eta, y, o: eta.exp() - y * eta,
    "PanelCount": lambda eta, y, o: y * (-eta).exp(),
    "Gamma": lambda eta, y, o: y * (-eta).exp() + eta,
    "Tweedie": lambda eta, y, o: 2 * y * (-eta / 2).exp() + 2 * (eta / 2).exp(),
    "NegativeBinomial": lambda eta, y, o: (y + 1) * softplus(eta, threshold=100) - y * eta,
    "Multinomial": lambda eta, y, o: -eta.log_softmax(1)[range(len(y)), y.long().tolist()],
    "Huber": lambda eta, y, o: huber(y - eta, o.get("delta", 1.0)),
    "SquaredHinge": lambda eta, y, o: (1 - margin(eta, y)).clamp_min(0) ** 2,
    "Criterion": lambda eta, y, o: o["criterion"](eta, y),
    "Quantile": lambda eta, y, o: (y - eta) * (o.get("quantile", 0.5) - (y < eta).double()),
    "Hinge": lambda eta, y, o: (1 - margin(eta, y)).clamp_min(0),
}


def partial_likelihood(eta, event, w, options):
    """One risk set at a time."""
    time, total = tensor(options["time"]), 0.0
    start = tensor(options.get("start", np.full(len(eta), -1)))
    strata = tensor(options.get("strata", np.zeros(len(eta))))
    dies = (event > 0) & (w > 0)
    for s, t in set(zip(strata[dies].tolist(), time[dies].tolist(), strict=True)):
        at_risk = (strata == s) & (start < t) & (time >= t) & (w > 0)
        tied = dies & (strata == s) & (time == t)
        shift, d = eta[at_risk].max().detach(), int(tied.sum())
        everyone, dying = (w[m] @ (eta[m] - shift).exp() for m in (at_risk, tied))
        for rank in range(d):
            share = rank / d if options.get("ties", "efron") == "efron" else 0
            total = total + w[tied].mean() * (everyone - share * dying).log()
        total = total - w[tied] @ (eta[tied] - shift)
    return total


@dataclass
class Case:
    """A named loss and its data. Classes count from 0; a kernel is an RBF with `gamma`."""

    name: str
    X: np.ndarray
    y: np.ndarray | None = None
    options: dict = field(default_factory=dict)

    def loss(self, device="cpu"):
        options, kind = dict(self.options), getattr(tp.losses, self.name)
        if self.name == "GaussianGraphical":
            return kind(self.X, **options).to(device)
        if self.name == "Cox":
            return kind(self.X, options.pop("time"), self.y, **options).to(device)
        if self.name == "KernelLogistic":
            options["kernel"] = tp.kernels.RBF(options.pop("gamma"))
        return kind(self.X, self.y, **options).to(device)

    @property
    def weights(self):
        w = tensor(self.options.get("weights", np.ones(len(self.X))))
        return w / w.sum()

    @property
    def has_intercept(self):
        return self.options.get("intercept", self.name not in ("Cox", "PanelCount"))

    def design(self):
        """The columns, their means, and the scale on which they are penalised."""
        X, w = tensor(self.X), self.weights
        if self.name == "KernelLogistic":
            X = (-self.options["gamma"] * squared_distances(X)).exp()
        mean = w @ X
        scale = (w @ (X - mean) ** 2).sqrt()
        constant = X[w > 0].amax(0) == X[w > 0].amin(0)
        return X, mean, torch.where(constant | (not self.options.get("standardize")), 1.0, scale)

    def value(self, X, coef, intercept):
        w, y, name = self.weights, tensor(self.y), self.name
        eta = X @ coef.t() + intercept + tensor(self.options.get("offset", 0))
        if name == "Cox":
            return partial_likelihood(eta, y, w, self.options)
        if name == "KernelLogistic":
            name = "Logistic" if coef.ndim == 1 else "Multinomial"
        return w[w > 0] @ ROWS[name](eta[w > 0], y[w > 0], self.options)

    def gradients(self, solution):
        """The coefficients on the penalised scale, their gradient, and that of the free ones."""
        X, mean, scale = self.design()
        coef, intercept = tensor(solution.coef), tensor(solution.intercept)
        if self.name == "GaussianGraphical":
            Z, omega = (X - mean) / scale, coef * torch.outer(scale, scale)
            assert torch.linalg.eigvalsh(omega)[0] > 0
            gradient = (Z.T * self.weights) @ Z - torch.linalg.inv(omega)
            free = gradient.diag() + solution.lam * self.options.get("penalize_diagonal", False)
            return omega - omega.diag().diag(), gradient - gradient.diag().diag(), free
        # Centring changes no condition, given that of the intercept, and keeps rounding small.
        centre = mean * (self.has_intercept or self.name in ("Cox", "PanelCount"))
        beta = (coef * scale).requires_grad_()
        level = ((intercept + coef @ centre) * self.has_intercept).requires_grad_()
        value = self.value((X - centre) / scale, beta, level)
        ridge = tensor(self.options.get("ridge", 0))
        if self.name == "KernelLogistic":
            ridge = ridge * X
        value = value + ((beta @ ridge if ridge.ndim else ridge * beta) * beta).sum()
        gradient, free = torch.autograd.grad(value, (beta, level))
        if self.name == "KernelLogistic":
            gradient = gradient * (self.weights > 0)
        return beta.detach(), gradient, free * self.has_intercept


def box(penalty, like):
    """The lower and the upper bound of each coefficient, in the caller's units."""
    given = [getattr(penalty, name, None) for name in ("lower", "upper", "positive")]
    lower, upper, positive = (
        tensor(default if value is None else value).expand(like.shape)
        for value, default in zip(given, (-np.inf, np.inf, 0), strict=True)
    )
    return lower.where(positive == 0, 0.0), upper


def violation(beta, gradient, lam, penalty, coef=None):
    """The largest violation of the penalty's conditions, in the gradient's units."""
    kind = type(penalty).__name__
    if kind.startswith("Group"):
        groups = np.arange(beta.shape[-1]) if penalty.groups is None else np.array(penalty.groups)
        order, worst = 1 if getattr(penalty, "variant", "") == "l1" else 2, 0.0
        for k, label in enumerate(np.unique(groups)):
            b, g = (v[..., groups == label].flatten() for v in (beta, gradient))
            width = lam * (len(b) ** (1 / order) if penalty.weights is None else penalty.weights[k])
            excess = float(g.norm(order)) - width
            if b.any():
                excess = abs(excess) if kind == "GroupLAR" else (g + width * b / b.norm()).norm()
            worst = max(worst, float(excess))
        return worst
    weights = tensor(1 if penalty.weights is None else penalty.weights).expand(beta.shape)
    assert not beta[weights.isinf()].any()
    coef = beta if coef is None else coef.where(beta != 0, 0.0)
    lower, upper = box(penalty, coef)
    assert ((lower <= coef) & (coef <= upper)).all()
    can_rise, can_fall = coef < upper * (1 - 1e-13), coef > lower * (1 - 1e-13)
    parts = beta, gradient, weights, can_rise, can_fall
    beta, gradient, weights, can_rise, can_fall = (v[weights.isfinite()] for v in parts)
    width = lam * weights
    if kind == "ElasticNet":
        gradient, width = gradient + width * (1 - penalty.l1_ratio) * beta, width * penalty.l1_ratio
    if kind == "SCAD":
        width = weights * ((penalty.gamma * lam - beta.abs()) / (penalty.gamma - 1)).clamp(0, lam)
    if kind == "MCP":
        width = weights * (lam - beta.abs() / penalty.gamma).clamp_min(0)
    # The objective's slope on the way up and on the way down must not be negative.
    up = gradient + torch.where(beta < 0, -width, width)
    down = -gradient + torch.where(beta > 0, -width, width)
    errors = torch.maximum(-up * can_rise, -down * can_fall)
    if kind == "LAR":
        errors = torch.where(beta != 0, (gradient.abs() - width).abs(), gradient.abs() - width)
    return float(errors.clamp_min(0).max())


def kkt(case, solution, penalty=None, free_scale=1.0):
    """The violation over λ. `free_scale` puts the intercept's gradient in the units of X."""
    with torch.enable_grad():
        beta, gradient, free = case.gradients(solution)
    worst = violation(beta, gradient, solution.lam, penalty or tp.Lasso(), tensor(solution.coef))
    return max(worst, free_scale * float(free.abs().max())) / solution.lam


def probes(path, most=60, floor=1e-5):
    """Knots and points between them, down to `floor` of the first; below, rounding takes over."""
    knots = path.lambdas.tolist()
    between = [b + s * (a - b) for a, b in pairwise(knots) for s in (0.5, 0.02)]
    lambdas = sorted(lam for lam in knots + between if lam > floor * knots[0])
    return lambdas[:: 1 + len(lambdas) // most]


def worst_kkt(case, path, penalty=None, most=60, **options):
    lambdas = probes(path, most)
    return max((kkt(case, path.at(lam), penalty, **options) for lam in lambdas), default=0.0)


def linear_program(case, lam, penalty=None):
    """The minimum of a Quantile or Hinge case, by HiGHS, and the function that it minimises."""
    X, mean, scale = case.design()
    w, y, penalty = case.weights.numpy(), np.asarray(case.y, float), penalty or tp.Lasso()
    tau = case.options.get("quantile", 0.5)
    above, below, y = (tau, 1 - tau, y) if case.name == "Quantile" else (y, 1 - y, 2 * y - 1)
    weights = np.ones(X.shape[1]) if penalty.weights is None else np.asarray(penalty.weights, float)
    kept, identity = np.isfinite(weights), scipy.sparse.identity(len(y))
    Z = ((X - mean * case.has_intercept) / scale).numpy()[:, kept]
    ones = np.full((len(y), 1), float(case.has_intercept))
    cost = lam * weights[kept]
    lower, upper = ((bound * scale).numpy()[kept] for bound in box(penalty, scale))
    result = scipy.optimize.linprog(
        np.r_[cost, cost, 0, 0, w * above, w * below] * len(y),
        A_eq=scipy.sparse.hstack([Z, -Z, ones, -ones, identity, -identity]),
        bounds=[(0, most) for most in np.r_[upper, -lower, [np.inf] * (2 + 2 * len(y))]],
        b_eq=y - case.options.get("offset", 0),
        method="highs-ds",
        options={"primal_feasibility_tolerance": 1e-10, "dual_feasibility_tolerance": 1e-10},
    )

    def objective(solution):
        coef = tensor(solution.coef)
        least, most = box(penalty, coef)
        assert ((least <= coef) & (coef <= most)).all()
        fit = case.value(X, coef, tensor(solution.intercept))
        return float(fit) + cost @ (coef * scale).abs().numpy()[kept]

    return result.fun / len(y), objective


def objective_gap(case, path, penalty=None, most=12):
    """The largest difference from HiGHS, relative to the objective of the empty model."""
    lambdas = probes(path, most) or [1.0]
    pairs = [(linear_program(case, lam, penalty), path.at(lam)) for lam in lambdas]
    size = max(best for (best, _), _ in pairs) + 1e-3 * np.abs(case.y).mean() + 1e-300
    return max(abs(objective(solution) - best) for (best, objective), solution in pairs) / size
