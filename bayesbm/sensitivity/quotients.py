"""Premiums as monotone functions of quotients of two integrals over the prior.

Contamination by q multiplies a quotient by (1 + κ a)/(1 + κ b), where κ = ε/(1 − ε), and a and b
are its two integrals under q over those under the base prior.
"""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from bayesbm import limits
from bayesbm.errors import InputError
from bayesbm.families.base import Family
from bayesbm.families.history import NEWCOMER, History
from bayesbm.numerics import Array
from bayesbm.principles.premium_rule import PremiumRule
from bayesbm.principles.principles import Balanced, RatioForm
from bayesbm.principles.risk import BeliefRisk
from bayesbm.sensitivity.atoms import Atoms

_STEP = 1e-6
# As in the paper, the balanced premium's class covers at least the counts 0 to 3.
_LEAST_COUNT, _MOST_OBSERVED_COUNT = 3, 8


@dataclass
class Quotients:
    """The quotients of integrals over the prior that determine a table's premiums.

    There is one for each history of `risk`. Link i says that the premium of cell `link_cell[i]`
    depends on the quotient `link_quotient[i]`.
    """

    risk: BeliefRisk
    form: RatioForm
    # Logs of the numerator's and the denominator's integral under the base prior, by draw.
    log_integrals: Array
    premiums: Array
    link_cell: Array
    link_quotient: Array
    # Convert the log change of each link's quotient to its cell's premium, and back.
    to_premium: Callable[[Array], Array]
    to_change: Callable[[Array], Array]

    def __len__(self) -> int:
        return len(self.risk.history)

    def on_atoms(self, atoms: Atoms, which: Array | slice = slice(None)) -> Array:
        """Return the logs of both integrals under each atom, shaped (2, atom, quotient)."""
        risk, history = self.risk, self.risk.history[which]

        def integral(log_function: Callable[[Array], Array]) -> Array:
            return atoms.log_means(
                lambda x: (
                    log_function(risk.curve.at(x)) + risk.model.outcome.log_likelihood(x, history)
                )
            )

        return np.stack([integral(self.form.log_numerator), integral(self.form.log_denominator)])

    def on_atoms_quickly(self, atoms: Atoms, which: Array | slice) -> Array:
        """Return `on_atoms` by a faster route, which differs only in rounding.

        That rounding can lead a linear program to another of its optima.
        """
        curve, outcome, form = self.risk.curve, self.risk.model.outcome, self.form
        history = self.risk.history[which][:, None]
        logs = atoms.log_joint_means(
            [
                lambda x: form.log_numerator(curve.at(x)),
                lambda x: form.log_denominator(curve.at(x)),
            ],
            lambda x: outcome.log_likelihood(x, history),
        )
        return self.on_atoms(atoms, which) if logs is None else logs

    def premium_range(self, changes: Array) -> tuple[Array, Array]:
        """Return the least and the greatest premiums, each shaped (draw, cell).

        `changes` has each quotient's least and greatest log change, shaped (2, draw, quotient).
        """
        return self.over_links(self.to_premium(changes[..., self.link_quotient]), self.premiums)

    def over_links(self, values: Array, unlinked: Array) -> tuple[Array, Array]:
        """Return each cell's least and greatest value, both shaped (draw, cell).

        `values` is shaped (side, draw, link). A cell without links keeps its value in `unlinked`.
        """
        low, high = unlinked.copy(), unlinked.copy()
        cells, first = np.unique(self.link_cell, return_index=True)
        if cells.size:
            low[:, cells] = np.minimum.reduceat(values.min(axis=0), first, axis=1)
            high[:, cells] = np.maximum.reduceat(values.max(axis=0), first, axis=1)
        return low, high

    def derivatives(self) -> Array:
        """Return the derivative of each link's premium in the log of its quotient."""
        step = np.full(len(self.link_cell), _STEP)
        return (self.to_premium(step) - self.to_premium(-step)) / (2 * _STEP)


def plain_quotients(rule: PremiumRule, model: Family, cells: History) -> Quotients:
    form = rule.collective.ratio_form()
    if form is None:
        advice = ""
        if isinstance(rule.collective, Balanced):
            advice = " Use the moment class for it."
        elif rule.collective.preserves_order:
            advice = " Use the distorted band for it."
        raise InputError(
            f"These bounds need a premium that depends on one ratio of expectations, and "
            f"{rule.collective} on the belief does not.{advice}"
        )
    premiums, risk = rule.premiums(model, cells)
    level, all_cells = form.inverse(premiums), np.arange(len(cells))
    return Quotients(
        risk,
        form,
        _log_integrals(risk, form, level),
        premiums,
        all_cells,
        all_cells,
        lambda change: form.outer(level + change),
        lambda premium: form.inverse(premium) - level,
    )


def balanced_quotients(rule: PremiumRule, model: Family, cells: History) -> Quotients:
    """Return the quotients of the balanced premium, for a model with one draw.

    There is one quotient for each year and claim count. The premiums of a year must balance, so a
    cell is linked to the quotient of every other claim count in its year.
    """
    assert isinstance(rule.collective, Balanced)
    premiums = rule.premiums(model, cells)[0]
    aversion = rule.collective.c / rule.risk(model, NEWCOMER).mean().item()
    rows = []
    for years in np.unique(cells.years[cells.years > 0]):
        counts, shares = rule.shares_after(model, np.array([years]))
        observed = rule.observed_shares(years)
        top = min(counts.max(), _MOST_OBSERVED_COUNT) if observed else _LEAST_COUNT
        top = max(top, cells.claims.max())
        limits.enforce("Claims in the balanced premium's class", top, limits.BALANCED_CLASS_CLAIMS)
        by_count = np.bincount(counts, shares[0], top + 1)
        rows += [(years, count, by_count[count]) for count in range(top + 1)]
    every_year, every_count, every_share = np.array(rows).reshape(-1, 3).T
    risk = rule.risk(model, History.of(every_year, every_count))
    form = RatioForm(lambda x: -aversion * x)
    cell, quotient = np.nonzero(
        (cells.years[:, None] == every_year)
        & (cells.claims[:, None] != every_count)
        & (every_share > 0)
    )
    slope = every_share[quotient] / aversion
    return Quotients(
        risk,
        form,
        _log_integrals(risk, form, risk.log_mgf(-aversion)),
        premiums,
        cell,
        quotient,
        lambda change: premiums[:, cell] + slope * change,
        lambda premium: (premium - premiums[:, cell]) / slope,
    )


def _log_integrals(risk: BeliefRisk, form: RatioForm, log_quotient: Array) -> Array:
    below = np.broadcast_to(risk.model.log_kernel(risk.history), risk.shape)
    if form.log_denominator is not np.zeros_like:
        with np.errstate(all="ignore"):
            below = below + risk.log_expect(form.log_denominator)
    return np.stack([below + log_quotient, below])
