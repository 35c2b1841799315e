"""What a renewal is to charge: the rules, their premiums, and any rebasing or cap."""

from collections.abc import Callable
from dataclasses import dataclass, field, replace
from typing import NamedTuple, Self

import numpy as np
import pandas as pd

from bayesbm.errors import InputError, check_range, to_number, to_share
from bayesbm.fitting.draws import draws_of
from bayesbm.fitting.fit import Fit
from bayesbm.numerics import Array
from bayesbm.portfolio.sources import Source
from bayesbm.renewal import moving
from bayesbm.renewal.renewer import Terms, Totals
from bayesbm.scales.design import Design, Horizon
from bayesbm.scales.reading import open_rulebook
from bayesbm.scales.risk_nodes import bands_of
from bayesbm.scales.rulebook import Rulebook

BALANCED = "balanced"


class RuleSources(NamedTuple):
    """Where this year's and next year's rules come from, as the arguments of `renew` give them."""

    rules: Source
    premiums: Source | None
    to: Source | None
    to_premiums: Source | None
    mapping: Source | None


@dataclass
class Offer:
    """The terms of a renewal as the user gave them, before the book is read."""

    old: Rulebook
    new: Rulebook | None
    mapping: Source
    max_increase: float | None = None
    rebase: float | str | None = None
    keep_income: bool = False
    notes: list[str] = field(default_factory=list)
    warnings: list[str] = field(default_factory=list)

    @classmethod
    def of(cls, sources: RuleSources, fit: Fit | None) -> Self:
        old, new = open_rulebook(sources.rules, premiums=sources.premiums), None
        if sources.to is not None or sources.to_premiums is not None:
            next_rules = sources.rules if sources.to is None else sources.to
            new = open_rulebook(next_rules, premiums=sources.to_premiums)
        check_mapping(sources.mapping, new is not None)
        default = "same" if sources.to is None else "relativity"
        offer = cls(old, new, default if sources.mapping is None else sources.mapping)
        offer.old = offer._priced(old, fit, "--premiums")
        offer.new = new and offer._priced(new, fit, "--to-premiums")
        if offer.new:
            moving.new_states(offer.old, offer.new, offer.mapping)  # so that its errors come early
        return offer

    def _priced(self, rules: Rulebook, fit: Fit | None, option: str) -> Rulebook:
        self.notes += rules.notes
        self.warnings += rules.doubts()
        if rules.premiums is not None:
            return rules
        way_out = f"Give them with {option}"
        if fit is None:
            self.warnings.append(
                f"{rules.name} has no premiums, so its relativities are empty. {way_out}."
            )
            return rules
        try:
            design = Design(rules.ladder(), "bayes", "equal", [], Horizon(None), "rate")
        except InputError:
            raise InputError(
                f"{rules.name} has no premiums, and none can be designed. {way_out}."
            ) from None
        self.warnings.append(
            f"{rules.name} has no premiums, so the fit's Bayes scale was designed for it. "
            f"{way_out} to charge others."
        )
        return rules.with_premiums(100 * design.settle(bands_of(draws_of(fit), True)).scale)

    def adjusted(
        self, max_increase: float | str | None, rebase: float | str | None, keep_income: bool
    ) -> Self:
        cap, rebase = parse_adjustments(max_increase, rebase)
        is_adjusted = max_increase is not None or rebase is not None or keep_income
        if is_adjusted and (bare := [r for r in (self.old, self.new) if r and r.premiums is None]):
            raise InputError(f"{bare[0].name} has no premiums, so none can be capped or rebased.")
        return replace(self, max_increase=cap, rebase=rebase, keep_income=keep_income)

    def terms(self, survey: Callable[[bool], Totals], carried: float | None) -> Terms:
        """Return the terms to charge, after any rebasing.

        `survey` costs a pass over the book, and is called only if the terms depend on it. `carried`
        is the multiple of the scale that the last renewal charged.
        """
        old, factor, multiple = self.old, self.rebase or carried, 1.0
        is_capped = self.keep_income and self.max_increase is not None
        totals = survey(is_capped) if factor == BALANCED or self.keep_income else None
        if factor is not None and old.premiums is not None:
            if totals and factor == BALANCED:
                factor = 100 * totals.before.sum() / (totals.before @ old.premiums)
            old = replace(old, premiums=float(factor) * old.premiums)
            multiple = 1.0 if self.new else float(factor)
            why = "" if self.rebase else ", as the column next_rebase says"
            self.notes.append(
                f"The relativities of {old.name} are multiplied by {factor:.8g}{why}."
            )
        new, moved = old, np.arange(len(old.moves))
        if self.new:
            new, moved = self.new, moving.new_states(old, self.new, self.mapping)
            how = (
                moving.METHODS[str(self.mapping)]
                if moving.is_method(self.mapping)
                else "the class that --mapping lists"
            )
            self.notes.append(
                f"The year's claims move a policy under {old.name}, and it then goes to {how} in "
                f"{new.name}."
            )
        if totals and self.keep_income and old.premiums is not None and new.premiums is not None:
            factor = 100 * totals.income_now(old.premiums) / (totals.after @ new.premiums[moved])
            if self.max_increase is not None:
                paths = pd.concat(totals.paths)
                now = paths["paid"].to_numpy()
                now = np.where(np.isnan(now), old.premiums[paths["before"]], now)
                base, following = paths["base"].to_numpy(), new.premiums[moved][paths["after"]]
                factor = _factor_under_cap(base * now, base * following, self.max_increase)
            new, multiple = replace(new, premiums=factor * new.premiums), multiple * factor
            self.notes.append(
                f"To keep the income{' after the cap' * is_capped}, next year's relativities are "
                f"{multiple:.8g} times those of {new.name}."
            )
        return Terms(old, new, moved, self.max_increase, multiple)


def check_mapping(mapping: Source | None, has_new_rules: bool) -> None:
    if mapping is not None and not has_new_rules:
        raise InputError("--mapping says how to move onto other rules: give --to too.")


def parse_adjustments(
    max_increase: float | str | None, rebase: float | str | None
) -> tuple[float | None, float | str | None]:
    if rebase is not None and rebase != BALANCED:
        rebase = to_number(rebase, f'--rebase, if not "{BALANCED}",')
        check_range("rebase", rebase, 0.01, 100)
    return None if max_increase is None else _increase(max_increase), rebase


def _factor_under_cap(now: Array, following: Array, max_increase: float) -> float:
    """Return the least f at which min(f × following, now × (1 + cap)) sums to the income `now`.

    That sum is the least of the lines in f that cap the first k policies, in the order in which
    they reach the cap. So it reaches the income when the last of those lines does.
    """
    is_priced = following > 0
    most, following = now[is_priced] * (1 + max_increase), following[is_priced]
    order = np.argsort(most / following)
    capped, free = most[order].cumsum() - most[order], following[order][::-1].cumsum()[::-1]
    return float(((now.sum() - capped) / free).max())


def _increase(written: float | str) -> float:
    share = to_share(written, "--max-increase")
    if share < 0 or (share >= 1 and "%" not in str(written)):
        raise InputError(f'Write --max-increase as 15% or 0.15, not "{written}".')
    return share
