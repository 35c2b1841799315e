"""What a family and its parts need of the data."""

import numpy as np
from scipy import sparse

from bayesbm.errors import InputError
from bayesbm.families import FAMILIES
from bayesbm.model.names import AGEING, PAIRS, TREND, ModelName
from bayesbm.model.rating import Rating
from bayesbm.portfolio.portfolio import Portfolio


def refuse_unscaled(model: ModelName, portfolio: Portfolio) -> None:
    family = model.family
    wanted = [f"+{part}" for part in (TREND, PAIRS) if part in model]
    if family.outcome.counts and len(portfolio.segments.columns):
        wanted = ["rating factors or a tariff"]
    if wanted and not family.takes_factors:
        able = [n for n, f in FAMILIES.items() if f.takes_factors and f.hyperpriors]
        raise InputError(
            f"{family.title} cannot take {wanted[0]}: its risk does not "
            f"scale with an a priori rate. Leave them out, or use {', '.join(able)}."
        )


def refuse_confounded(rating: Rating, portfolio: Portfolio) -> None:
    yearly, segments = portfolio.yearly, portfolio.segments
    years = sparse.eye_array(len(yearly.years)).tocsr()[np.searchsorted(yearly.years, yearly.year)]
    columns = sparse.csr_array(rating.matrix(segments, segments))[yearly.segment]
    if names := rating.confounded(columns, years):
        raise InputError(f"+trend cannot be told from {', '.join(names)}, which follows the year.")


def refuse_timeless(model: ModelName, portfolio: Portfolio) -> None:
    for part in (TREND, AGEING):
        if part in model and (reason := portfolio.why_not_yearly()):
            raise InputError(f"+{part} needs several years, and {reason}.")
    if AGEING in model and not portfolio.yearly.repeated:
        raise InputError(
            f"+ageing needs policies that are seen in several years, and "
            f"{portfolio.origin['name']} has none. Name them with --policy."
        )
