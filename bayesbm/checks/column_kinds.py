"""Which columns of a claims file could not be rating factors, and why."""

import re

import numpy as np
import pandas as pd

from bayesbm.numerics import Array
from bayesbm.portfolio.headings import role_of
from bayesbm.portfolio.sheet import plain

IDENTIFIER = "identifiers"
FROM_CLAIMS = "derived from the claims"
FROM_COVER = "about the time insured or its end"

# These are matched against a heading's words, which are joined by spaces.
_IDENTIFIER = r"\b(id|no|nr|num|number|ref|reference|key|uuid)\b|^id|id$"
_CLAIMS_OR_CLASS = (
    r"claims?\b|\b(claim|clm|sinistre|schaden|bonus|malus)"
    r"|\b(loss|losses|incurred|recovery|recoveries|reserve|bm|bms|ncd|ncb|crm)\b"
)
_COVERS = r"damage|fire|theft|windscreen|glass|tpl|liability|collision|injury"
_END_OF_COVER = (
    r"(policy|cover|contract)? ?(status|(end|expiry|expiration) ?(date|dt)?)"
    r"|.*\b(lapse|cancel|terminat)\w*\b.*"
)
# A column gives an outcome away if it follows from that for this share of so many policies.
_NEARLY_ALL, _LEAST_POLICIES = 0.98, 10
_LIKE_EXPOSURE = 0.99


class ColumnKinds:
    """`rows` are those of `UnusedColumns`, and `values` are its columns."""

    def __init__(self, rows: pd.DataFrame, values: dict[str, pd.Series]) -> None:
        self._rows, self._values, self._policy = rows, values, rows["policy"].to_numpy()
        self._has_claims = rows["claims"].to_numpy() > 0
        self._claimants = np.bincount(self._policy, self._has_claims) > 0
        last_periods = rows.groupby("policy")["period"].max().to_numpy()
        self._leavers = last_periods < last_periods.max()

    def reason_to_leave_out(self, heading: str) -> str | None:
        values, words = self._values[heading], _words(heading)
        if self._is_identifier(heading, values):
            return IDENTIFIER
        if re.fullmatch(_END_OF_COVER, words) or self._restates_exposure(values):
            return FROM_COVER
        if (
            re.search(_CLAIMS_OR_CLASS, words)
            or role_of(heading) in ("claims", "amount")
            or (re.search(_COVERS, words) and _is_count(values) and values.max() > 1)
            or self._gives_away(values, self._claimants)
            or self._is_another_cover(values)
            or self._moves_with_claims(values)
        ):
            return FROM_CLAIMS
        return FROM_COVER if self._gives_away(values, self._leavers) else None

    def _is_identifier(self, heading: str, values: pd.Series) -> bool:
        share = values.nunique() / len(self._claimants)
        if role_of(heading) == "policy":
            return True
        if values.dtype.kind == "M":
            return False
        if re.search(_IDENTIFIER, _words(heading)) and share > 0.2:
            return True
        if values.dtype.kind == "f":
            return share >= 1 and not (values.dropna() % 1).any()
        return share > 0.5

    def _gives_away(self, values: pd.Series, outcome: Array) -> bool:
        """Whether only the policies with this outcome ever differ from the others' usual value."""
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
        """Whether it is one of a count and an amount that are zero in the same rows."""
        if not _is_mostly_zero(values):
            return False
        is_set = values.fillna(0).to_numpy() != 0
        for other in filter(_is_mostly_zero, self._values.values()):
            counts = [column for column in (values, other) if _is_count(column)]
            if len(counts) != 1 or counts[0].max() < 2:
                continue
            is_other_set = other.fillna(0).to_numpy() != 0
            if (is_set & is_other_set).sum() >= 0.9 * (is_set | is_other_set).sum():
                return True
        return False

    def _moves_with_claims(self, values: pd.Series) -> bool:
        """Whether it moves one way after a claim and seldom otherwise, as a class does."""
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

    def _restates_exposure(self, values: pd.Series) -> bool:
        exposure = self._rows["exposure"]
        if values.dtype.kind != "f" or exposure.nunique() < 2:
            return False
        with np.errstate(all="ignore"):
            return bool(abs(values.corr(exposure)) > _LIKE_EXPOSURE)


def _steps_between_labels(codes: Array, had_claims: Array, is_next: Array) -> Array:
    """Return 1 where a label is followed by another than the usual one after a clean period."""
    moves = pd.DataFrame({"before": codes[:-1], "after": codes[1:]})
    clean = moves[is_next & ~had_claims].value_counts().index.to_frame(index=False)
    usual = clean.drop_duplicates("before").set_index("before")["after"]
    return (moves["after"] != moves["before"].map(usual).fillna(moves["before"])).to_numpy(int)


def _words(heading: str) -> str:
    spaced = re.sub(r"(?<=[a-z])(?=[A-Z])|(?<=\D)(?=\d)", " ", heading)
    return " ".join(filter(None, map(plain, re.split(r"[\W_]+", spaced))))


def _is_mostly_zero(values: pd.Series) -> bool:
    return values.dtype.kind == "f" and (values.fillna(0) == 0).mean() > 0.5


def _is_count(values: pd.Series) -> bool:
    """Whether it holds small whole numbers, most of them 0."""
    return _is_mostly_zero(values) and bool(values.dropna().isin(range(20)).all())
