"""Lemaire's optimal retention: the claim size below which it pays not to report."""

import numpy as np
from numpy.polynomial.chebyshev import chebpts1
from scipy import sparse
from scipy.sparse.linalg import spsolve

from bayesbm.families.base import Family
from bayesbm.families.outcomes import ExponentialSizes, Outcome
from bayesbm.numerics import Array, gauss_legendre
from bayesbm.scales import chain
from bayesbm.scales.curves import lagrange
from bayesbm.scales.design import Settled
from bayesbm.scales.ladder import Rules
from bayesbm.scales.risk_nodes import Band, RiskNodes

_ROUNDS = 500
# With more a priori rates than this, retentions are interpolated between so many.
_RATES = 6


def retentions(rules: Rules, settled: Settled, sizes: Family | None, interest: float) -> Array:
    """Return the optimal retention of each class, as the mean over the class's policies.

    Each policy is taken to claim at its a priori rate.
    """
    bands, mix = settled.population.bands, settled.population.estimate
    outcome, rates = bands[0].model.outcome, np.array([band.rates[0] for band in bands])

    def at_frequency(frequency: float) -> Array:
        by_state = _by_state(rules, outcome, frequency, settled.scale, sizes, interest)
        # A state that nobody stays in counts only where its class has no other.
        shares = rules.state_laws(outcome, np.array([frequency]))[0] + 1e-200
        with np.errstate(invalid="ignore"):
            return rules.by_class(shares * by_state) / rules.by_class(shares)

    logs = np.log(rates)
    if len(rates) <= _RATES or np.ptp(logs) < 1e-9:
        by_band = np.array(list(map(at_frequency, rates)))
    else:
        nodes = np.interp(chebpts1(_RATES), [-1, 1], [logs.min(), logs.max()])
        by_band = np.maximum(
            lagrange(nodes, logs) @ np.array(list(map(at_frequency, np.exp(nodes)))), 0
        )
    policies = mix.policies[:, None] * (settled.laws + 1e-200)
    return (policies * by_band[mix.band]).sum(axis=0) / policies.sum(axis=0)


def _by_state(
    rules: Rules,
    outcome: Outcome,
    frequency: float,
    scale: Array,
    sizes: Family | None,
    interest: float,
) -> Array:
    """Return the optimal retention in each state, for a first claim at the start of the year.

    Without `sizes`, claims are exponential with mean 1. The result is NaN if the iteration does not
    settle.
    """
    law: Outcome = ExponentialSizes()
    risks, weights, mean = np.ones(1), np.ones(1), 1.0
    if sizes is not None:
        nodes = RiskNodes([Band(sizes, 1.0)]).estimate()
        law, risks, weights = sizes.outcome, nodes.risks, nodes.policies
        mean = float(weights @ law.mean(risks))
    offsets, quadrature = gauss_legendre(24)
    moves, discount = rules.moves, 1 / (1 + interest)
    limits, premiums = np.zeros(len(moves)), scale[rules.class_of] * mean
    for turn in range(_ROUNDS):
        points = limits[:, None] * np.r_[offsets, 1]
        survival = law.survival(points[..., None], risks) @ weights
        reported, unreported_cost = (
            survival[:, -1],
            limits * (survival[:, :-1] @ quadrature - survival[:, -1]),
        )
        chances = np.exp(rules.log_chances(outcome, frequency * reported))
        yearly = frequency * (premiums + discount**0.5 * unreported_cost)
        staying = sparse.eye_array(len(moves)) - discount * chain.transition_matrix(moves, chances)
        values = spsolve(staying, yearly)
        better = np.maximum(
            discount * (chances.T * (values[rules.onward] - values[moves])).sum(axis=1), 0
        )
        if np.abs(better - limits).max() < 1e-9 * mean:
            return better
        # Damped after the first turns, in case the best reply swings back and forth.
        limits = better if turn < 30 else (limits + better) / 2
    return np.full(len(moves), np.nan)
