"""Priors written as text: by their parameters, or elicited from a mean and a quantile."""

import re
from dataclasses import fields
from pathlib import Path

import numpy as np

from bayesbm.errors import InputError, check_range, to_number
from bayesbm.families import FAMILIES, family_named
from bayesbm.families.base import Family
from bayesbm.families.belief import Belief
from bayesbm.families.history import NEWCOMER
from bayesbm.families.poisson_discrete import PoissonDiscrete
from bayesbm.portfolio.small_tables import read_grid

GRID_PREFIX = f"{PoissonDiscrete.name}:"


def is_literal(text: str) -> bool:
    looks_like = re.match(r"\s*[A-Za-z][\w+-]+:", text) or text.strip().lower() in FAMILIES
    return bool(looks_like) and not Path(text[:250]).is_file()


def parse_literal(text: str) -> Family:
    name, _, listed = text.partition(":")
    family = family_named(name)
    if family is PoissonDiscrete:
        return PoissonDiscrete(**read_grid(listed.strip()))
    pairs = [item.partition("=") for item in listed.split(",") if item.strip()]
    given = {key.strip().lower(): value for key, _, value in pairs}
    expected = [field.name for field in fields(family)]  # type: ignore[arg-type]
    quantile = next((key for key in given if re.fullmatch(r"q\d+(\.\d+)?", key)), "")
    if len(given) < len(pairs) or set(given) not in (set(expected), {"mean", quantile}):
        usage = ",".join(f"{key}=…" for key in expected)
        raise InputError(f'"{text}": write {family.name}:{usage}, or elicit it as mean=…,q95=….')
    values = {key: to_number(value, f"{family.name} {key}") for key, value in given.items()}
    if quantile:
        return elicit(family.name, values["mean"], values[quantile], float(quantile[1:]) / 100)
    return family(**values)


def elicit(family: str, mean: float, quantile: float, probability: float = 0.95) -> Family:
    """The prior whose risk has this mean, and lies below `quantile` with this probability.

    Parameters
    ----------
    family : str
        A family with two parameters, such as "poisson-gamma" or "poisson-ig".
    mean : float
        The mean risk: claims a year, or for claim sizes the mean size.
    quantile : float
        A risk that only the worst policyholders exceed.
    probability : float
        The share of policyholders below that risk.

    Returns
    -------
    prior
        Where two priors qualify, the less dispersed one.

    Examples
    --------
    >>> import bayesbm as bm
    >>> prior = bm.elicit("poisson-gamma", mean=0.1, quantile=0.3)
    >>> print(f"{prior.shape:.2f} {prior.rate:.1f}")
    1.00 10.0
    """
    from scipy.optimize import brentq  # slow to import

    kind = family_named(family)
    check_range("The probability of the quantile", probability, 0.001, 0.999)
    if not (mean > 0 and quantile > 0):
        raise InputError(f"A mean and a quantile must be positive, not {mean} and {quantile}.")
    if len(kind.hyperpriors) != 2:
        raise InputError(f"A mean and a quantile do not determine a {kind.title} prior.")

    def prior(log_dispersion: float) -> Family:
        hyper = kind.hyper_from_moments(mean, np.exp(log_dispersion))
        return kind(**kind.from_hyper(**hyper).parameters())

    def miss(log_dispersion: float) -> float:
        logs = Belief.of(prior(log_dispersion), NEWCOMER).log_quantiles(np.array([probability]))
        return float(logs[0, 0] - np.log(quantile))

    grid = np.arange(-12, 5.1, 0.5)
    misses = np.array([miss(point) for point in grid])
    if not (crossings := np.flatnonzero(misses[:-1] * misses[1:] <= 0)).size:
        low, high = quantile * np.exp([np.nanmin(misses), np.nanmax(misses)])
        raise InputError(
            f"No {kind.title} prior with mean {mean:g} has its {probability:.1%} quantile at "
            f"{quantile:g}. It can lie between about {low:.3g} and {high:.3g}."
        )
    return prior(brentq(miss, grid[crossings[0]], grid[crossings[0] + 1], xtol=1e-10))
