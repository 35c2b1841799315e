"""The tariff in force, and whether a model predicted a held-out period better than it did."""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
import pandas as pd
from scipy import special

from bayesbm.errors import InputError
from bayesbm.numerics import Array, tweedie_deviance
from bayesbm.portfolio.book import Book
from bayesbm.portfolio.options import Carried

_ROLE = "present"
_GROUPS = ("over 10% lower", "within 10%", "over 10% higher")
LOWER, _, HIGHER = _GROUPS
AGAINST_PRESENT = "against the present"


@dataclass(frozen=True)
class PresentTariff:
    """A column of yearly premiums; or of classes, whose relativities multiply the a priori rate."""

    column: str
    # For a column of classes. It gives NaN for a label that is no class.
    relativity_of: Callable[[object], float] | None = None

    @property
    def carried(self) -> Carried:
        return Carried(_ROLE, self.column, is_needed=True, is_number=self.relativity_of is None)

    def values_sql(self, book: Book) -> tuple[str, str]:
        """Each row's value, and the join that it needs."""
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
        """`scored` is the test for the rows that need a value."""
        value, join = self.values_sql(book)
        is_sound = f"coalesce(isfinite({value}) AND {value} > 0, false)"
        count, first = book.database.row(
            f"SELECT count(*), min(line) FROM {book.rows}{join} WHERE {scored} AND NOT {is_sound}"
        )
        if count:
            column = book.spells.layout.blocks[-1].carried[_ROLE]
            problem = "no class of the rules" if self.relativity_of else "no positive premium"
            found = book.spells.sheet.describe(column, count, problem, first, quote=True)
            raise InputError(f"{found} Correct them, or compare without the present tariff.")


@dataclass(frozen=True)
class Gain:
    """How much better than a reference, summed over the rows."""

    total: float
    std_error: float

    @classmethod
    def of(cls, gains: Array, weights: Array) -> "Gain":
        total = float(weights @ gains)
        return cls(total, float(np.sqrt(weights @ (gains - total / weights.sum()) ** 2)))

    def is_beyond(self, errors: float) -> bool:
        """Below the reference for a negative number of errors, and else above it."""
        return bool(np.sign(errors) * self.total > abs(errors) * self.std_error + 1e-6)


@dataclass(frozen=True)
class Contest:
    """The chosen model against the reference, each brought to its period's total claims."""

    reference: str
    is_present_tariff: bool
    # In log score.
    claims: Gain
    # In deviance, over one mean claim for all.
    cost: Gain | None
    # By how the model's premium stands to the reference's.
    groups: pd.DataFrame
    # Whether any policy that was scored had earlier cover.
    has_pasts: bool

    @classmethod
    def of(cls, periods: list[pd.DataFrame], reference: str, is_present_tariff: bool) -> "Contest":
        rows = pd.concat(map(_at_the_total, periods), ignore_index=True)
        weights, ratio = rows["rows"].to_numpy(), rows["model"] / rows["present"]
        gains = special.xlogy(rows["claims"], ratio) - rows["model"] + rows["present"]
        cost = None
        if "predicted_cost" in rows and rows["predicted_cost"].notna().all():
            actual = rows["cost"].clip(lower=0)
            own, flat = (tweedie_deviance(actual, rows[n]) for n in ("predicted_cost", "flat_cost"))
            cost = Gain.of(np.asarray(flat - own), weights)
        totals = rows[["exposure", "claims", "present", "model"]].mul(weights, axis=0)
        group = pd.cut(ratio, [0, 0.9, 1.1, np.inf], labels=_GROUPS).rename("model_premium")
        groups = totals.groupby(group, observed=True).sum().reset_index()
        groups = groups.astype({"model_premium": str}).rename(
            columns={"present": "expected_at_present", "model": "expected_by_model"}
        )
        groups["claims"] = groups["claims"].round().astype(int)
        # The policies are given, so chance is only in their claims, around the better forecast.
        total = float(weights @ gains)
        misses = (rows["claims"] - rows["model" if total > 0 else "present"]) * np.log(ratio)
        claims = Gain(total, float(np.sqrt(weights @ misses**2)))
        return cls(reference, is_present_tariff, claims, cost, groups, bool(rows["years"].any()))

    @property
    def is_empty(self) -> bool:
        """Without any past, the model charges just what its own reference does."""
        return not (self.has_pasts or self.is_present_tariff)

    @property
    def is_won(self) -> bool:
        return self.claims.is_beyond(2)

    @property
    def is_lost(self) -> bool:
        return self.claims.is_beyond(-2)

    def note(self) -> str:
        return (
            f"Against {self.reference}, with both brought to the period's total claims, the chosen "
            f"model gains {self.claims.total:+,.1f} in log score (standard error "
            f"{self.claims.std_error:,.1f})."
        )


def _at_the_total(rows: pd.DataFrame) -> pd.DataFrame:
    total = max(rows["rows"] @ rows["claims"], 1e-9)
    model, present = (
        rows[n] * total / (rows["rows"] @ rows[n]) for n in ("predicted", "reference")
    )
    return rows.assign(model=model, present=present)
