"""Which columns of a claims file could not be rating factors, and why.

A rating factor that is wrongly left out gives an endorsed wrong premium, so a column in doubt is
tested.
"""

import numpy as np
import pandas as pd

from bayesbm.checks.column_headings import Heading
from bayesbm.numerics import Array
from bayesbm.portfolio.cells import dates

IDENTIFIER = "identifiers"
FROM_CLAIMS = "derived from the claims"
FROM_COVER = "about the time insured or its end"

# A column gives an outcome away if it follows from that for this share of so many policies.
_NEARLY_ALL, _LEAST_POLICIES = 0.98, 10
_LIKE_EXPOSURE = 0.99
# How far from 1 the elasticity to the exposure may be, with two standard errors added.
_PROPORTIONAL = 0.25
# A time that is rounded to whole months varies by at most this ratio for each year insured.
_ROUNDED_TIME = 1.25
# Numbers were issued, not measured, if none repeats where chance would give so many repeats.
_EXPECTED_REPEATS = 10
_MOST_STATES = 20
# Text with so many values for each policy leaves too few pairs of policies to compare.
_UNSHARED = 0.9


class ColumnKinds:
    """A classifier of a claims file's unused columns, which finds those that cannot be factors.

    Such a column is an identifier, or derives from the claims or from the cover. `rows` and
    `values` are the rows and the columns of an `UnusedColumns`.
    """

    def __init__(self, rows: pd.DataFrame, values: dict[str, pd.Series]) -> None:
        self._rows, self._values, self._policy = rows, values, rows["policy"].to_numpy()
        self._has_claims = rows["claims"].to_numpy() > 0
        self._claimants = np.bincount(self._policy, self._has_claims) > 0
        self._is_last = np.r_[np.diff(self._policy) != 0, True]
        period = rows["period"].to_numpy()
        self._leavers = period[self._is_last] < period.max()
        # Only for these rows does the book show whether the policy was renewed.
        one_year = dates.ONE_YEAR if period.max() >= dates.FIRST_DATE else 1
        self._is_past = period <= period.max() - one_year

    def reason_to_leave_out(self, name: str) -> str | None:
        values, heading = self._values[name], Heading(name)
        if self._is_identifier(heading, values):
            return IDENTIFIER
        labels = [str(label) for label in values.dropna().unique()[:_MOST_STATES]]
        if heading.names_end_of_cover(labels):
            return FROM_COVER
        if self.follows_exposure(values) and (heading.names_premium() or self._is_time(values)):
            return FROM_COVER
        if self._is_from_claims(heading, values):
            return FROM_CLAIMS
        if self._gives_away(values, self._leavers) or self._marks_leaving(values):
            return FROM_COVER
        return None

    def _is_identifier(self, heading: Heading, values: pd.Series) -> bool:
        if values.dtype.kind == "M":
            return False
        distinct = values.nunique()
        if heading.suggests_identifier() and distinct > 0.2 * len(self._claimants):
            return True
        pairs = pd.DataFrame({"policy": self._policy, "value": values}).drop_duplicates()
        if values.dtype.kind != "f":
            return distinct > _UNSHARED * len(pairs)
        is_unique = distinct == len(pairs) and distinct in (len(self._claimants), len(values))
        if not is_unique or (values % 1).any():
            return False
        return bool(distinct**2 / (2 * (values.max() - values.min())) > _EXPECTED_REPEATS)

    def _is_from_claims(self, heading: Heading, values: pd.Series) -> bool:
        if heading.names_claims_or_class() or self._gives_away(values, self._claimants):
            return True
        changing = self._share_changing(values)
        if changing is not None and changing < 0.5:
            # Another cover's claims come and go, and what a policy keeps is a trait of it.
            return self._moves_with_claims(values)
        return (
            heading.role in ("claims", "amount")
            or (heading.names_cover() and _is_count(values) and values.max() > 1)
            or (changing is not None and heading.mentions_claims() and _is_mostly_zero(values))
            or self._is_another_cover(values)
            or self._moves_with_claims(values)
        )

    def _share_changing(self, values: pd.Series) -> float | None:
        """Return the share of a column's unusual values that change in the policy's next period.

        Every value but the commonest is unusual. The result is None if too few have a next period.
        """
        codes = pd.factorize(values, use_na_sentinel=False)[0]
        is_followed = ~self._is_last[:-1] & (np.diff(self._rows["period"].to_numpy()) > 0)
        changes = (np.diff(codes) != 0)[is_followed & (codes[:-1] != np.bincount(codes).argmax())]
        return float(changes.mean()) if len(changes) >= _LEAST_POLICIES else None

    def _marks_leaving(self, values: pd.Series) -> bool:
        """Return whether a column shows that a policy ends, as `renewed` or `in_force` does.

        The last year is not looked at, as the book does not show who leaves after it.
        """
        codes = pd.factorize(values, use_na_sentinel=False)[0]
        is_exit = self._is_past & self._is_last
        is_staying = self._is_past & ~np.isin(self._policy, self._policy[is_exit])
        if min(is_exit.sum(), is_staying.sum()) < _LEAST_POLICIES:
            return False
        is_unusual = codes != np.bincount(codes[is_staying]).argmax()
        # A short-term product has only last rows too, so the value must have changed.
        changed = is_exit[1:] & is_unusual[1:] & ~is_unusual[:-1] & ~self._is_last[:-1]
        if changed.sum() >= _LEAST_POLICIES:
            return bool(is_exit[self._is_past & is_unusual].mean() >= _NEARLY_ALL)
        return bool(
            is_unusual[is_exit].mean() >= _NEARLY_ALL and is_unusual[is_staying].mean() < 0.5
        )

    def _gives_away(self, values: pd.Series, outcome: Array) -> bool:
        """Return whether a column's unusual values mark almost exactly the `outcome` policies.

        `outcome` is a mask of the policies.
        """
        codes = pd.factorize(values, use_na_sentinel=False)[0]
        others = codes[~outcome[self._policy]]
        if len(others) < _LEAST_POLICIES:
            return False
        is_unusual = codes != np.bincount(others).argmax()
        differ = np.bincount(self._policy, is_unusual) > 0
        if differ.sum() < _LEAST_POLICIES:
            return False
        return (
            min(outcome[differ].mean(), 1 - differ[~outcome].mean()) >= _NEARLY_ALL > outcome.mean()
        )

    def _is_another_cover(self, values: pd.Series) -> bool:
        """Return whether a column is the claim count or the amount of another cover.

        Such a count and its amount are zero in the same rows.
        """
        if not _is_mostly_zero(values):
            return False
        sparse = {name: cells for name, cells in self._values.items() if _is_mostly_zero(cells)}
        counts = [cells for cells in sparse.values() if _is_count(cells) and cells.max() > 1]
        amounts = [
            cells for name, cells in sparse.items() if not Heading(name).mentions_insured_value()
        ]
        return any(
            _is_cost_of(count, amount)
            for count in counts
            for amount in amounts
            if values is count or values is amount
        )

    def _moves_with_claims(self, values: pd.Series) -> bool:
        """Return whether a column moves one way after a claim, as a bonus-malus class does."""
        is_next = np.diff(self._policy) == 0
        if values.dtype.kind == "f":
            steps = np.sign(np.diff(values.to_numpy()))
        else:
            steps = _steps_between_labels(pd.factorize(values)[0], self._has_claims[:-1], is_next)
        after_claims, otherwise = (
            steps[is_next & (self._has_claims[:-1] == had_claims)] for had_claims in (True, False)
        )
        if min(len(after_claims), len(otherwise)) < _LEAST_POLICIES * 3:
            return False
        return any(
            (after_claims == way).mean() - (otherwise == way).mean() > 0.5 for way in (1, -1)
        )

    def follows_exposure(self, values: pd.Series) -> bool:
        """Return whether a column is proportional to the exposure, as an earned premium is."""
        exposure = self._rows["exposure"]
        if values.dtype.kind != "f" or exposure.nunique() < 2:
            return False
        is_positive = (values > 0) & (exposure > 0)
        with np.errstate(all="ignore"):
            if abs(values.corr(exposure)) > _LIKE_EXPOSURE:
                return True
        if is_positive.mean() < 0.5 or exposure[is_positive].nunique() < _LEAST_POLICIES:
            return False
        # The shortest covers weigh least, as a charge by the month is far from proportional there.
        exposure, values = exposure[is_positive], values[is_positive]
        line, covariance = np.polyfit(
            np.log(exposure), np.log(values), 1, w=np.sqrt(exposure.clip(upper=1)), cov=True
        )
        return bool(abs(line[0] - 1) + 2 * np.sqrt(covariance[0, 0]) < _PROPORTIONAL)

    def _is_time(self, values: pd.Series) -> bool:
        """Return whether a column that follows the exposure is only that in another unit.

        The longer covers decide, as rounding disturbs them least.
        """
        exposure = self._rows["exposure"]
        is_long = (exposure >= exposure.median()) & (exposure > 0)
        low, high = (values / exposure)[is_long].abs().quantile([0.05, 0.95])
        return not high > _ROUNDED_TIME * low


def _steps_between_labels(codes: Array, had_claims: Array, is_next: Array) -> Array:
    """Return 1 for each pair of adjacent rows whose label changes unusually, and otherwise 0.

    A label's usual successor is the one that most often follows it after a claim-free period.
    """
    moves = pd.DataFrame({"before": codes[:-1], "after": codes[1:]})
    clean = moves[is_next & ~had_claims].value_counts().index.to_frame(index=False)
    usual = clean.drop_duplicates("before").set_index("before")["after"]
    return (moves["after"] != moves["before"].map(usual).fillna(moves["before"])).to_numpy(int)


def _is_cost_of(count: pd.Series, amount: pd.Series) -> bool:
    """Return whether the column `amount` looks like the cost of the claims counted in `count`.

    The two must be positive in nearly the same rows, and the implied claim sizes must vary widely
    and seldom repeat. That rules out ages and list prices.
    """
    has_count, has_amount = count > 0, amount > 0
    both = has_count & has_amount
    if _is_count(amount) or both.sum() < 0.9 * (has_count | has_amount).sum():
        return False
    sizes = (amount / count)[both]
    return bool(sizes.nunique() > 0.5 * len(sizes) and sizes.std() > 0.5 * sizes.mean())


def _is_mostly_zero(values: pd.Series) -> bool:
    return values.dtype.kind == "f" and (values.fillna(0) == 0).mean() > 0.5


def _is_count(values: pd.Series) -> bool:
    """Return whether a column holds small whole numbers, most of them 0."""
    return _is_mostly_zero(values) and bool(values.dropna().isin(range(20)).all())
