"""The tariff in force, and whether a model predicted a held-out period better than it did."""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
import pandas as pd
from scipy import special

from bayesbm.checks.misses import Gain
from bayesbm.errors import InputError
from bayesbm.numerics import tweedie_deviance
from bayesbm.portfolio.book import Book
from bayesbm.portfolio.options import Carried

_ROLE = "present"
_GROUPS = ("over 10% lower", "within 10%", "over 10% higher")
LOWER, _, HIGHER = _GROUPS
AGAINST_PRESENT = "against the present"
# Without amounts, this stands in for the mean claim in telling money from frequencies.
_USUAL_CLAIM = 1000


@dataclass(frozen=True)
class Reference:
    """The benchmark that the chosen model must beat in a backtest, such as the tariff in force."""

    words: str
    is_in_force: bool
    # Whether it is a column of premiums, whose unit is not stated.
    is_premiums: bool = False


@dataclass(frozen=True)
class PresentTariff:
    """The tariff in force, given by a column of yearly premiums or of classes.

    A class's relativity multiplies the a priori rate.
    """

    column: str
    # For a column of classes. It gives NaN for a label that is no class.
    relativity_of: Callable[[object], float] | None = None

    @property
    def carried(self) -> Carried:
        return Carried(_ROLE, self.column, is_needed=True, is_number=self.relativity_of is None)

    def values_sql(self, book: Book) -> tuple[str, str]:
        """Return SQL for each row's premium or relativity, and the join that it needs."""
        cell = book.spells.carried[_ROLE]
        if self.relativity_of is None:
            return cell, ""
        labels = book.database.frame(f"SELECT DISTINCT {cell}::VARCHAR AS label FROM {book.rows}")
        labels = labels.dropna()
        lookup = book.database.register(
            "present", labels.assign(now=labels["label"].map(self.relativity_of))
        )
        return "now", f" LEFT JOIN {lookup} ON {cell}::VARCHAR = label"

    def check(self, book: Book, scored: str) -> None:
        """Refuse rows without a positive value, among those that meet the SQL test `scored`."""
        value, join = self.values_sql(book)
        is_sound = f"coalesce(isfinite({value}) AND {value} > 0, false)"
        count, first = book.database.row(
            f"SELECT count(*), min(line) FROM {book.rows}{join} WHERE {scored} AND NOT {is_sound}"
        )
        if count:
            column = book.spells.layout.blocks[-1].carried[_ROLE]
            problem = "no class of the rules" if self.relativity_of else "no positive premium"
            description = book.spells.sheet.describe(column, count, problem, first, quote=True)
            raise InputError(f"{description} Correct them, or compare without the present tariff.")


@dataclass(frozen=True)
class Contest:
    """The comparison of the chosen model with the reference on the held-out periods.

    Both sets of predictions are scaled to each period's actual total before they are compared.
    """

    reference: str
    is_present_tariff: bool
    # The gain on claim counts, in log score.
    claims: Gain
    # The gain in cost deviance over one mean claim for all.
    cost: Gain | None
    # The gain in cost deviance over the present premiums, if those are in money.
    money: Gain | None
    # Totals, grouped by the ratio of the model's premium to the reference's.
    groups: pd.DataFrame
    # Whether any policy that was scored had earlier cover.
    has_pasts: bool
    # Whether the present premiums seem to be money, while no costs were scored.
    lacks_costs: bool

    @classmethod
    def of(cls, periods: list[pd.DataFrame], reference: Reference) -> "Contest":
        has_costs = all("predicted_cost" in rows for rows in periods)
        is_money = reference.is_premiums and _is_money(periods[-1], has_costs)
        by_cost = is_money and has_costs
        rows = pd.concat([_at_the_total(rows, by_cost) for rows in periods], ignore_index=True)
        weights, ratio = rows["rows"].to_numpy(), rows["model"] / rows["present"]
        columns = {"exposure": "exposure", "claims": "claims"}
        columns |= {"present": "expected_at_present", "model": "expected_by_model"}
        if by_cost:
            columns |= {name: name for name in ("cost", "cost_at_present", "cost_by_model")}
        change = rows["cost_by_model"] / rows["cost_at_present"] if by_cost else ratio
        group = pd.cut(change, [0, 0.9, 1.1, np.inf], labels=_GROUPS).rename("model_premium")
        totals = rows[list(columns)].rename(columns=columns).mul(weights, axis=0)
        groups = totals.groupby(group, observed=True).sum().reset_index()
        groups = groups.astype({"model_premium": str})
        groups["claims"] = groups["claims"].round().astype(int)
        # The policies are given, so chance is only in their claims, around the better forecast.
        total = weights @ (special.xlogy(rows["claims"], ratio) - rows["model"] + rows["present"])
        misses = (rows["claims"] - rows["model" if total > 0 else "present"]) * np.log(ratio)
        return cls(
            reference.words,
            reference.is_in_force,
            Gain(float(total), float(np.sqrt(weights @ misses**2)), weights @ rows["model"] / 2),
            _cost_gain(rows, "predicted_cost", "flat_cost") if has_costs else None,
            _cost_gain(rows, "cost_by_model", "cost_at_present") if by_cost else None,
            groups,
            bool(rows["years"].any()),
            is_money and not has_costs,
        )

    @property
    def gain(self) -> Gain:
        """The gain that decides the comparison.

        It is the gain on costs if they were scored against premiums in money, or else on claim
        counts.
        """
        return self.money or self.claims

    @property
    def subject(self) -> str:
        return "costs" if self.money else "claims"

    @property
    def is_empty(self) -> bool:
        """Whether no policy has a past, so that the model charges just what its reference does."""
        return not (self.has_pasts or self.is_present_tariff)

    @property
    def is_won(self) -> bool:
        return self.gain.is_beyond(2)

    @property
    def is_lost(self) -> bool:
        return self.gain.is_beyond(-2)

    def note(self) -> str:
        total, score = ("cost", "cost deviance") if self.money else ("claims", "log score")
        text = (
            f"Against {self.reference}, with both brought to the period's total {total}, the "
            f"chosen model gains {self.gain.total:+,.1f} in {score} (standard error "
            f"{self.gain.std_error:,.1f})."
        )
        if self.lacks_costs:
            text += (
                " Those premiums seem to be money: to compare them with the cost, give --amount."
            )
        return text


def _is_money(rows: pd.DataFrame, has_costs: bool) -> bool:
    """Return whether the present premiums seem to be money, and not expected claim counts.

    They do if their total is nearer, as a ratio, to the predicted cost than to the predicted count.
    """
    premiums, claims = (rows["rows"] @ rows[name] for name in ("reference", "predicted"))
    mean_claim = rows["rows"] @ rows["predicted_cost"] / claims if has_costs else _USUAL_CLAIM
    return bool(abs(np.log(premiums / claims / mean_claim)) < abs(np.log(premiums / claims)))


def _cost_gain(rows: pd.DataFrame, model: str, reference: str) -> Gain:
    weights, actual = rows["rows"].to_numpy(), rows["cost"].clip(lower=0)
    gains = np.asarray(
        tweedie_deviance(actual, rows[reference]) - tweedie_deviance(actual, rows[model])
    )
    total = float(weights @ gains)
    error = float(np.sqrt(weights @ (gains - total / weights.sum()) ** 2))
    return Gain(total, error, weights @ np.sqrt(rows[model]))


def _at_the_total(rows: pd.DataFrame, by_cost: bool) -> pd.DataFrame:
    def scaled(values: pd.Series, actual: pd.Series) -> pd.Series:
        return values * max(rows["rows"] @ actual, 1e-9) / (rows["rows"] @ values)

    claims = rows["claims"]
    rows = rows.assign(
        model=scaled(rows["predicted"], claims), present=scaled(rows["reference"], claims)
    )
    if not by_cost:
        return rows
    cost = rows["cost"].clip(lower=0)
    return rows.assign(
        cost_by_model=scaled(rows["predicted_cost"], cost),
        cost_at_present=scaled(rows["reference"], cost),
    )
