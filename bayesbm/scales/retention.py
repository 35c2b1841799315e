"""Lemaire's optimal retention: the claim size below which it pays not to report."""

import numpy as np

from bayesbm.families.base import Family
from bayesbm.families.outcomes import ExponentialSizes, Outcome
from bayesbm.numerics import Array, gauss_legendre
from bayesbm.scales import chain
from bayesbm.scales.ladder import Rules
from bayesbm.scales.population import Band, Population

_ROUNDS = 500


def retentions(
    rules: Rules,
    outcome: Outcome,
    frequency: float,
    scale: Array,
    sizes: Family | None,
    interest: float,
) -> Array:
    """By class, for a first claim at the start of the year and a policyholder of mean frequency.

    Without `sizes`, claims are exponential with mean 1. NaN if the iteration does not settle.
    """
    law: Outcome = ExponentialSizes()
    risks, weights, mean = np.ones(1), np.ones(1), 1.0
    if sizes is not None:
        nodes = Population([Band(sizes, 1.0)]).estimate
        law, risks, weights = sizes.outcome, nodes.risks, nodes.policies
        mean = float(weights @ law.mean(risks))
    offsets, quadrature = gauss_legendre(24)
    moves, discount = rules.moves, 1 / (1 + interest)
    onward = np.column_stack([moves[:, 1:], moves[:, -1]])
    limits = np.zeros(len(rules))
    for turn in range(_ROUNDS):
        points = limits[:, None] * np.r_[offsets, 1]
        survival = law.survival(points[..., None], risks) @ weights
        reported, unreported_cost = (
            survival[:, -1],
            limits * (survival[:, :-1] @ quadrature - survival[:, -1]),
        )
        chances = np.exp(rules.log_chances(outcome, frequency * reported))
        yearly = frequency * (scale * mean + discount**0.5 * unreported_cost)
        staying = np.eye(len(rules)) - discount * chain.transition_matrix(moves, chances)
        values = np.linalg.solve(staying, yearly)
        better = np.maximum(
            discount * (chances.T * (values[onward] - values[moves])).sum(axis=1), 0
        )
        if np.abs(better - limits).max() < 1e-9 * mean:
            return better
        # Damped after the first turns, in case the best reply swings back and forth.
        limits = better if turn < 30 else (limits + better) / 2
    return np.full(len(rules), np.nan)
