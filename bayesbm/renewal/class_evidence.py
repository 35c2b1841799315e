"""What the class in which a policy was first seen tells of its risk.

Under the rules, the chance of a class follows from the risk and the years since entry, and the mix
of those years is fitted to the book's classes. A real book follows its rules only in part, and
risks drift. So its own claims decide how far that is trusted, and correct what is left, by class.
"""

import itertools
from dataclasses import dataclass

import numpy as np
import pandas as pd

from bayesbm.families.outcomes import Outcome
from bayesbm.numerics import Array
from bayesbm.renewal.gammas import LOG_RISKS, gamma_nodes, looked_up
from bayesbm.scales import chain
from bayesbm.scales.rulebook import Rulebook

_AGES = [0, 1, 2, 3, 4, 5, 6, 7, 8, 10, 12, 14, 17, 20, 25, 32, 45]
_RISKS = np.exp(np.linspace(LOG_RISKS[0], LOG_RISKS[-1], 150))
# Policies of high and of low rates may be of other ages.
_RATE_GROUPS, _ROUNDS = 4, 2_000
_TRUSTS = np.linspace(0, 1, 51)


@dataclass
class ClassEvidence:
    """The factors by which a group's first class multiplies its mean risk and mean square risk.

    Arrays are shaped (draw, group), and the first row is the estimate.
    """

    mean: Array
    square: Array
    # The credibility-weighted ratio of actual to expected claims in each group's class.
    effects: Array


def class_evidence(
    groups: pd.DataFrame,
    rules: Rulebook,
    outcome: Outcome,
    belief: tuple[Array, Array],
    ageing: Array,
    rng: np.random.Generator,
) -> ClassEvidence:
    """Return the adjustments to each group's risk for the class in which it was first seen.

    `belief` is each group's mean and variance of risk, given its history alone. `ageing` is shaped
    (draw, 1), with the estimate first.
    """
    # What the claims showed has aged since the middle of the years that were seen.
    count, faded = (
        len(ageing),
        ageing ** ((groups["years"].sum() / groups["policies"].sum() + 1) / 2),
    )
    rate, dispersion, exposed = (groups[n].to_numpy() for n in ("rate", "dispersion", "expected"))
    classes, prior = groups["first_class"].to_numpy(), gamma_nodes(rate, dispersion * rate**2)
    chances, rows = _class_chances(groups, _laws_by_age(rules, outcome), prior)
    usual, first, _ = _reweighted(chances, rows, prior)
    position, class_multiple = np.unique(classes, return_inverse=True)[1], first / usual
    flat, ruled = np.bincount(position, exposed), np.bincount(position, exposed * class_multiple)
    claims = np.bincount(position, groups["claims"])
    expected = flat + _TRUSTS[:, None] * (ruled - flat) + 1e-9
    expected *= max(claims.sum(), 1e-9) / expected.sum(axis=1, keepdims=True)
    inflation = 1 + np.average(dispersion * groups["experience"], weights=groups["premium"])
    claims, expected = claims / inflation, expected / inflation
    support = np.log(expected) @ claims
    support = np.exp(support - support.max())
    # Where the claims cannot tell, the rules are trusted.
    best = np.flatnonzero(support > 1 - 1e-9)[-1]
    trust = np.r_[_TRUSTS[best], rng.choice(_TRUSTS, count - 1, p=support / support.sum())]
    moments = _reweighted(chances, rows, gamma_nodes(*belief)) / usual
    total, mean, square = (1 + faded * trust[:, None] * (moment - 1) for moment in moments)
    effects = _by_credibility(claims, expected[best], count, rng)[:, position]
    return ClassEvidence(mean / total, square / total, 1 + faded * (effects - 1))


def _laws_by_age(rules: Rulebook, outcome: Outcome) -> Array:
    """Return the probability of each class, shaped (age, class, risk).

    Age is the years since entry. An extra last age, with all classes equally likely, stands for
    policies that the rules do not explain.
    """
    moves = rules.columns(None)[0]
    chances = np.exp(np.maximum(chain.log_claim_chances(outcome, _RISKS, moves.shape[1]), -200))
    years = chain.yearly_laws(moves, chances, rules.entry_state(rules.position("middle")))
    laws = [
        law.reshape(len(_RISKS), len(rules), -1).sum(axis=2).T
        for age, law in enumerate(itertools.islice(years, _AGES[-1] + 1))
        if age in _AGES
    ]
    return np.array([*laws, np.full(laws[0].shape, 1 / len(rules))])


def _class_chances(
    groups: pd.DataFrame, laws: Array, prior: tuple[Array, Array]
) -> tuple[Array, Array]:
    """Return a table of log P(class given risk), and each group's row in it.

    The table is shaped (rate group × class, risk). Each rate group's mix of ages is fitted by EM.
    """
    policies, classes = groups["policies"].to_numpy(), groups["first_class"].to_numpy()
    band = np.unique(groups["rate_band"], return_inverse=True)[1]
    sizes = np.bincount(band, policies)
    rate_group = ((sizes.cumsum() - sizes / 2) * _RATE_GROUPS // sizes.sum()).astype(int)[band]
    places = np.interp(prior[0], np.log(_RISKS), np.arange(len(_RISKS)) * (1 - 1e-9))
    below, weights = places.astype(int), policies[:, None] * prior[1]
    chances_by_group = np.ones((_RATE_GROUPS, *laws.shape[1:]))
    for group in np.unique(rate_group):
        inside, risks = rate_group == group, np.zeros(len(_RISKS))
        for step, share in enumerate((1 - places + below, places - below)):
            np.add.at(risks, below[inside] + step, (weights * share)[inside])
        class_counts = np.bincount(classes[inside], policies[inside], laws.shape[1])
        by_age, ages = laws @ risks / risks.sum(), np.full(len(laws), 1 / len(laws))
        for _ in range(_ROUNDS):
            ages *= by_age @ (class_counts / np.maximum(ages @ by_age, 1e-300)) / class_counts.sum()
            ages = np.maximum(ages, 1e-12)
        chances_by_group[group] = np.tensordot(ages, laws, 1)
    return np.log(chances_by_group).reshape(-1, len(_RISKS)), rate_group * laws.shape[1] + classes


def _reweighted(log_chances: Array, rows: Array, nodes: tuple[Array, Array]) -> Array:
    """Return the probability of each group's class, averaged over its risk, shaped (3, group).

    `nodes` are the quadrature rule of each group's gamma distribution. The three averages are
    weighted by 1, by the risk and by its square.
    """
    chances, risks = np.exp(looked_up(log_chances, rows, nodes[0])), np.exp(nodes[0])
    weights = np.array([nodes[1] * risks**order for order in range(3)])
    return (weights * chances).sum(axis=-1) / weights.sum(axis=-1)


def _by_credibility(claims: Array, expected: Array, count: int, rng: np.random.Generator) -> Array:
    spread = max(expected.sum() - (expected**2).sum() / expected.sum(), 1e-9)
    between = (((claims - expected) ** 2 / expected).sum() - (len(claims) - 1)) / spread
    if between <= 1e-9 or len(claims) < 2:
        return np.ones((count, len(claims)))
    shapes = claims + 1 / between
    effects = np.vstack([shapes, rng.gamma(shapes, size=(count - 1, len(claims)))])
    effects /= expected + 1 / between
    return effects * expected.sum() / (effects @ expected)[:, None]
