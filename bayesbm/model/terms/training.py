"""The data from which a term takes its levels, knots and centres."""

from dataclasses import dataclass
from functools import cached_property

import pandas as pd

from bayesbm import limits
from bayesbm.errors import unknown
from bayesbm.model.terms.factor import Factor
from bayesbm.numerics import Array
from bayesbm.portfolio.cells.labels import band_names
from bayesbm.portfolio.options import DataOptions
from bayesbm.portfolio.portfolio import Portfolio

# Levels are shrunk toward the base, so the first level is the base only if it is not a rare one.
_BASE_LEVEL_SHARE = 0.1


def given_bands(portfolio: Portfolio) -> dict[str, list[float]]:
    """Return the edges of the factors that were cut into bands as the portfolio was read."""
    return DataOptions.of(bands=portfolio.origin["options"].get("bands")).band_edges()


@dataclass(frozen=True)
class TrainingData:
    """A portfolio by segment. `exposure` and `claims` have one value for each row of `segments`."""

    portfolio: Portfolio

    @property
    def segments(self) -> pd.DataFrame:
        return self.portfolio.segments

    @cached_property
    def exposure(self) -> Array:
        return self.portfolio.by_segment("exposure")

    @cached_property
    def claims(self) -> Array:
        return self.portfolio.by_segment("claims")

    def factor(self, name: str, edges: tuple[float, ...] | None = None) -> Factor:
        """Return the named factor with its levels, if it has any. `edges` cut it into bands."""
        factor = Factor(name, edges=edges)
        if missing := [column for column in factor.columns if column not in self.segments]:
            raise unknown("factor of the portfolio", missing[0], self.segments.columns)
        values = factor.values(self.segments)
        if values.dtype.kind == "f":
            return factor
        claims = pd.Series(self.claims).groupby(values.to_numpy()).sum()
        limits.enforce(f'Levels of "{name}"', len(claims), limits.LEVELS)
        if bands := edges or given_bands(self.portfolio).get(name):
            rising = [band for band in band_names(list(bands)) if band in claims.index]
            claims = claims[[*rising, *claims.index.drop(rising)]]
        is_first_common = claims.iloc[0] >= _BASE_LEVEL_SHARE * claims.max()
        base = claims.index[0] if is_first_common else claims.idxmax()
        return Factor(name, (base, *claims.index.drop(base)), edges)
