"""Poisson claims with a generalised inverse Gaussian risk: Sichel's model."""

from dataclasses import dataclass
from typing import ClassVar

import numpy as np
from scipy import special

from bayesbm.families.history import History
from bayesbm.families.mixture import PoissonMixture
from bayesbm.families.outcomes import Condition
from bayesbm.numerics import Array, Real, Tensor


@dataclass(eq=False)
class PoissonSichel(PoissonMixture):
    """The annual frequency is a multiple of Y, with density ∝ y^(order − 1) exp(−(y + 1/y)/2d).

    The multiple gives it the stated mean, and d is `dispersion`. At order −½ this is the
    Poisson–inverse-Gaussian, and only there is d exactly the variance over the squared mean.

    Parameters
    ----------
    mean, dispersion, order : float or array of draws
        Only the order may be negative.

    Examples
    --------
    >>> import bayesbm as bm
    >>> table = bm.premium_table(bm.PoissonSichel(mean=0.3, dispersion=1, order=0.5))
    >>> round(float(table.to_frame()["premium"][0]), 3)
    0.3
    """

    mean: Real
    dispersion: Real
    order: Real
    name = "poisson-sichel"
    title = "Sichel (Poisson–GIG)"
    hyperpriors: ClassVar[dict[str, str]] = {
        **PoissonMixture.hyperpriors,
        "dispersion": "lognormal:0,1",
        "order": "normal:-0.5,1",
    }
    signed = ("order",)

    def _scale(self) -> tuple[Real, Real]:
        """Return log(risk / Y), and the log of the scaled Bessel function in Y's density.

        Y is the generalised inverse Gaussian variable of which the risk is a multiple.
        """
        normaliser = _log_scaled_bessel(self.order, 1 / self.dispersion)
        log_mean = _log_scaled_bessel(self.order + 1, 1 / self.dispersion) - normaliser
        return np.log(self.mean) - log_mean, normaliser

    def log_kernel(self, history: History) -> Array:
        log_scale, normaliser = self._scale()
        expected = np.exp(log_scale) * history.years
        root = np.sqrt(1 + 2 * self.dispersion * expected)
        order = self.order + history.claims
        bessel = _log_scaled_bessel(order, root / self.dispersion) - normaliser
        powers = history.claims * log_scale - order * np.log(root)
        return powers + bessel - 2 * expected / (1 + root)

    def kernel_graph(self, history: History) -> Tensor:
        import pytensor.tensor as pt

        from bayesbm.tensors import log_scaled_bessel

        log_scale, normaliser = self._scale_graph()
        expected = pt.exp(log_scale) * history.years
        root = pt.sqrt(1 + 2 * self.dispersion * expected)
        order = self.order + history.claims
        bessel = log_scaled_bessel(order, root / self.dispersion) - normaliser
        powers = history.claims * log_scale - order * pt.log(root)
        return powers + bessel - 2 * expected / (1 + root)

    def _scale_graph(self) -> tuple[Tensor, Tensor]:
        import pytensor.tensor as pt

        from bayesbm.tensors import log_scaled_bessel

        normaliser = log_scaled_bessel(self.order, 1 / self.dispersion)
        log_mean = log_scaled_bessel(self.order + 1, 1 / self.dispersion) - normaliser
        return pt.log(self.mean) - log_mean, normaliser

    def risk_variable(self, dims: str) -> Tensor:
        import pymc as pm
        import pytensor.tensor as pt

        from bayesbm.tensors import log_scaled_bessel

        def log_density(x: Tensor, order: Tensor, dispersion: Tensor) -> Tensor:
            normaliser = log_scaled_bessel(order, 1 / dispersion) + np.log(2)
            return order * x - 2 * pt.sinh(x / 2) ** 2 / dispersion - normaliser

        def draw(order: Array, dispersion: Array, rng: np.random.Generator, size: Array) -> Array:
            return np.log(_draw_unit(order, dispersion, rng, size))

        log_unit = pm.CustomDist(
            "log_unit_risk", self.order, self.dispersion, logp=log_density, random=draw, dims=dims
        )
        return pt.exp(self._scale_graph()[0] + log_unit)

    def mgf_condition(self, c: Real, history: History) -> Condition:
        decay = np.exp(-self._scale()[0]) / (2 * self.dispersion)
        text = f"years + the decay rate of the prior's tail ({np.mean(decay):.4g}) > {np.max(c):g}"
        return history.years + decay > c, text

    def log_density(self, log_risk: Array) -> Array:
        log_scale, normaliser = self._scale()
        relative = np.maximum(log_risk - log_scale, -600)
        distance = 2 * np.sinh(relative / 2) ** 2 / self.dispersion
        return self.order * relative - distance - normaliser - np.log(2)

    def locate(self) -> tuple[Real, Real]:
        mode = self._scale()[0] + np.arcsinh(self.order * self.dispersion)
        return mode, np.hypot(self.order, 1 / self.dispersion) ** -0.5

    def sample(self, rng: np.random.Generator, size: int) -> Array:
        unit = _draw_unit(np.ravel(self.order), np.ravel(self.dispersion), rng, size)
        return np.exp(np.ravel(self._scale()[0])) * unit


def _draw_unit(order: Array, dispersion: Array, rng: np.random.Generator, size: Real) -> Array:
    from scipy.stats import geninvgauss  # slow to import, and seldom needed

    return geninvgauss.rvs(order, 1 / dispersion, size=size, random_state=rng)


def _log_scaled_bessel(order: Real, z: Real) -> Array:
    """Return log(K(order, z) exp z), by Debye's expansion where the function overflows."""
    order = np.abs(order)
    direct = np.log(special.kve(order, z))
    if np.isfinite(direct).all():
        return direct
    radius = np.hypot(order, z)
    square = (order / radius) ** 2
    first = (3 - 5 * square) / 24
    second = (81 - 462 * square + 385 * square**2) / 1152
    third = (30375 - 369603 * square + 765765 * square**2 - 425425 * square**3) / 414720
    series = np.log1p(-first / radius + second / radius**2 - third / radius**3)
    leading = order * np.arcsinh(order / z) - order**2 / (radius + z)
    return np.where(np.isfinite(direct), direct, leading + np.log(np.pi / 2 / radius) / 2 + series)
