"""Quasi-likelihood: a link and a variance function (Wu 2011, section 4)."""

from __future__ import annotations

import math
from typing import Any

import torch
from torch import Tensor

from .. import inputs
from ..errors import InputError
from ..inputs import Data
from ..objectives.linear import LinearObjective
from ..objectives.parametrization import Elementwise
from .linear_model import LinearModel
from .links import LINKS, Link, derivative

_POWERS = {"constant": 0.0, "mu": 1.0, "mu^2": 2.0, "mu^3": 3.0}
_BINOMIAL = "mu(1-mu)"


class Quasi(LinearModel):
    """A quasi-likelihood model, defined by a link function and a variance function V.

    The fitted mean μ satisfies link(μ) = η. The loss is the mean over rows of the integral of (t −
    y)/V(t) from t = y to μ, which is half the mean quasi-deviance.

    Args:
        X: the features, of shape (n, p).
        y: the responses.
        link: "identity", "log", "logit", "probit", "cloglog", "inverse", "sqrt", or a pair of torch
            functions (link, inverse).
        variance: "constant", "mu", "mu^2", "mu^3", "mu(1-mu)", a number q for V(μ) = μ^q, or a
            torch function V. The loss is defined only where V(μ) is positive.
        options: the arguments of every linear model, such as `weights` and `standardize`.
    """

    _dispersion = 2.0

    def __init__(
        self,
        X: Data,
        y: Data,
        *,
        link: str | tuple[Elementwise, Elementwise] = "identity",
        variance: str | float | Elementwise = "constant",
        **options: Any,
    ) -> None:
        if isinstance(link, tuple | list) and len(link) == 2 and all(map(callable, link)):
            self._forward_link, self._link = link
        elif callable(link):
            raise InputError(
                "link cannot be a single function; give the pair (link, inverse) or a name"
            )
        else:
            inputs.choice("link", link, LINKS)
            self._link = str(link)
        if isinstance(variance, str):
            inputs.choice("variance", variance, [*_POWERS, _BINOMIAL])
            variance = _POWERS.get(variance, variance)
        elif not callable(variance):
            variance = inputs.number("variance", variance)
        self._law = variance
        super().__init__(X, y, **options)
        if callable(self._link) or callable(variance):
            with self._shards.together(), torch.no_grad():
                level = float(self._baseline(self.y, self.weights))
                self._require_derivatives("link or variance", level)

    @property
    def _functions(self) -> Link:
        if callable(self._link):
            return Link(self._forward_link, self._link, derivative(self._link))
        return LINKS[str(self._link)]

    def _variance(self, mu: Tensor) -> Tensor:
        """V(μ), and NaN outside the domain."""
        law = self._law
        if isinstance(law, float):
            return torch.where(mu > 0, mu, torch.nan) ** law if law else torch.ones_like(mu)
        variance = law(mu) if callable(law) else mu * (1 - mu)
        return torch.where(variance > 0, variance, torch.nan)

    def _response(self, y: Data) -> Tensor:
        values = super()._response(y)
        law = self._law
        if law == _BINOMIAL:
            self._require(values, (values >= 0) & (values <= 1), "proportions must lie in [0, 1]")
        elif callable(law):
            self._require(
                values,
                law(values) >= 0,
                "the variance function is negative or undefined at this value",
            )
        elif isinstance(law, float) and law >= 2:
            self._require(values, values > 0, "this variance needs positive responses")
        elif law:
            self._require(values, values >= 0, "this variance needs responses of at least 0")
        mean = self._mean(values.detach(), self.weights.detach())
        if self.intercept and not (self._functions.link(mean) + self._variance(mean)).isfinite():
            raise InputError(f"y has mean {float(mean):g}, outside the link's or variance's domain")
        return values

    def _baseline(self, y: Tensor, weights: Tensor) -> Tensor:
        return self._functions.link(self._mean(y.double(), weights))

    def _derivative(self, eta: Tensor, y: Tensor) -> Tensor:
        if self._link == "log" and isinstance(law := self._law, float) and 1 < law < 2:
            return ((2 - law) * eta).exp() - y * ((1 - law) * eta.where(y > 0, 0.0)).exp()
        mu = self._functions.mean(eta := self._floored(eta, y))
        variance = self._variance(mu)
        if self._link == "sqrt":
            variance = torch.where(eta > 0, variance, torch.nan)
        if self._law == _BINOMIAL and self._link in ("logit", "probit", "cloglog"):
            # The mean of these links never leaves (0, 1), though it can round to 1.
            variance = (mu * self._complement(eta)).clamp_min(1e-150)
            return ((1 - y) * mu - y * self._complement(eta)) * (
                self._functions.derivative(eta) / variance
            )
        return (mu - y) * self._functions.derivative(eta) / variance

    def _floored(self, eta: Tensor, y: Tensor) -> Tensor:
        """Bound η from below where y = 0, since a mean that underflows would give 0/0."""
        return eta.where(y != 0, eta.clamp_min(-230.0)) if self._link == "log" else eta

    def _complement(self, eta: Tensor) -> Tensor:
        """1 − μ, without cancellation where the link allows."""
        if self._link in ("logit", "probit"):
            return self._functions.mean(-eta)
        return (-eta.exp()).exp() if self._link == "cloglog" else 1 - self._functions.mean(eta)

    def _value(self, eta: Tensor, y: Tensor) -> Tensor:
        mu = self._functions.mean(eta)
        law = self._law
        if law == _BINOMIAL:
            return _divergence(y, mu) + _divergence(1 - y, self._complement(eta))
        if not isinstance(law, float):
            return self._integral(mu, y)
        if law == 0:
            return (mu - y).square() / 2
        if law == 1:
            return _divergence(y, mu) + mu - y
        if law == 2:
            return y / mu - 1 - (y / mu).log()
        a = 1 - law
        b = 2 - law
        power = (b * eta).exp() if self._link == "log" else mu**b
        return y**b / (a * b) - y * mu.where(y != 0, 1.0) ** a / a + power / b

    def _integral(self, mu: Tensor, y: Tensor) -> Tensor:
        """Integrate by tanh-sinh quadrature, which handles a variance that vanishes at y."""
        u = torch.arange(-48, 49, dtype=mu.dtype, device=mu.device) / 12
        s = (math.pi * u.sinh()).sigmoid()
        ds = math.pi * u.cosh() * s * (-math.pi * u.sinh()).sigmoid() / 12
        gap = (mu - y)[..., None]
        variance = self._variance(y[..., None] + s * gap)
        # Nodes that round onto a zero of the variance carry no weight.
        variance = torch.where(variance > 0, variance, torch.inf)
        return (gap.square() * s / variance) @ ds + 0 * self._variance(mu)

    def _objective(self) -> LinearObjective:
        objective = super()._objective()
        objective.bounded_domain = True
        return objective


def _divergence(y: Tensor, mu: Tensor) -> Tensor:
    """y·log(y/μ), which is 0 at y = 0."""
    return y * (torch.where(y > 0, y, 1.0) / torch.where(y > 0, mu, 1.0)).log()


class Gamma(Quasi):
    """Gamma regression for positive responses: `Quasi` with variance μ² and a default log link."""

    def __init__(self, X: Data, y: Data, *, link: Any = "log", **options: Any) -> None:
        super().__init__(X, y, link=link, variance=2.0, **options)


class Tweedie(Quasi):
    """Tweedie regression: `Quasi` with variance μ^power. The default link is log.

    A power between 1 and 2 models positive responses with exact zeros, such as insurance claims.
    """

    def __init__(
        self, X: Data, y: Data, *, power: float = 1.5, link: Any = "log", **options: Any
    ) -> None:
        super().__init__(X, y, link=link, variance=inputs.number("power", power), **options)


class NegativeBinomial(Quasi):
    """Negative binomial regression for overdispersed counts, with variance μ + μ²/theta.

    `theta` is fixed, and is not estimated. The default link is log.
    """

    _dispersion = 0.0

    def __init__(
        self, X: Data, y: Data, *, theta: float = 1.0, link: Any = "log", **options: Any
    ) -> None:
        self.theta = inputs.number("theta", theta, ends="()")
        super().__init__(X, y, link=link, variance=1.0, **options)

    def _variance(self, mu: Tensor) -> Tensor:
        return super()._variance(mu) * (1 + mu / self.theta)

    def _value(self, eta: Tensor, y: Tensor) -> Tensor:
        mu = self._functions.mean(eta)
        return _divergence(y, mu) - _divergence(y + self.theta, mu + self.theta)
