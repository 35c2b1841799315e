"""From a model's name and a portfolio to its response, if the data allow that model."""

import numpy as np
import pandas as pd
from scipy import sparse

from bayesbm import limits
from bayesbm.errors import InputError
from bayesbm.families import FAMILIES
from bayesbm.families.ageing import FORGETTING
from bayesbm.families.size_law import SIZE_LAWS
from bayesbm.model.cost_basis import Basis
from bayesbm.model.likelihoods.counts import SLOPE
from bayesbm.model.names import AGEING, FLAT, LASTING, PAIRS, TREND, VARYING, ModelName
from bayesbm.model.observations import Observations, cost_entries
from bayesbm.model.response import Response
from bayesbm.model.risk.ageing import AgeingRisk
from bayesbm.model.risk.base import DISPERSION
from bayesbm.model.risk.lasting import LastingRisk
from bayesbm.model.risk.size_laws import LastingSizeRisk, SizeLawRisk
from bayesbm.model.risk.sizes import PapersSizeRisk
from bayesbm.model.terms import identification
from bayesbm.model.terms.base import Term
from bayesbm.model.terms.given_tariff import GivenTariff
from bayesbm.model.terms.pairs import INTERACTION, Pairs
from bayesbm.model.terms.planning import RatingPlan
from bayesbm.model.terms.rating import Rating
from bayesbm.model.terms.year_levels import LEVEL, SHOCK, YearLevels
from bayesbm.portfolio.averages import refuse_likely_averages
from bayesbm.portfolio.census import TARIFF
from bayesbm.portfolio.portfolio import Portfolio

# The part of a model's name that brings each of these parameters.
PART_OF = {
    SLOPE: VARYING,
    FORGETTING: AGEING,
    INTERACTION.name: PAIRS,
    LEVEL.name: TREND,
    SHOCK.name: TREND,
}


def response_named(text: str, plan: RatingPlan) -> Response:
    """Return the response that a model's name describes, for claim counts or claim sizes.

    Claim sizes are modelled as they were read, without a cap.
    """
    name, portfolio = ModelName.parse(text), plan.portfolio
    if name.is_size_law:
        observations = Observations.of(cost_entries(portfolio, Basis()))
        return severity(name, portfolio, size_rating(plan, observations), observations, Basis())
    if not name.family.hyperpriors:
        raise InputError(f"{name.family.name} is a fixed prior and cannot be fitted.")
    _refuse_unscaled(name, portfolio)
    if name.family.outcome.counts:
        return frequency(name, portfolio, plan.for_counts)
    risk = PapersSizeRisk(name.family, _mean_claim(portfolio))
    response = Response.of(risk, (), risk.segments_of(portfolio.segments))
    _refuse_unvarying(name, response.segments)
    return response


def count_risk(name: ModelName, frequency: float) -> LastingRisk:
    """Return the risk process of a model of counts, for a book with this claim frequency."""
    return (AgeingRisk if AGEING in name else LastingRisk)(name.family, frequency, VARYING in name)


def frequency(name: ModelName, portfolio: Portfolio, rating: Rating) -> Response:
    """Return the response of a model of claim counts, with the terms that its name asks for."""
    segments = portfolio.segments
    _refuse_unvarying(name, segments)
    _refuse_timeless(name, portfolio)
    risk = count_risk(name, portfolio.claims / portfolio.exposure)
    terms: list[Term] = [*rating.terms]
    if PAIRS in name:
        expected = risk.reference * portfolio.by_segment("exposure")
        terms.append(Pairs.of(rating.factors.values(), segments, expected))
        width = sum(term.width for term in terms)
        limits.enforce("Coefficients with +pairs", width, limits.COEFFICIENTS, "Group levels.")
    if TREND in name:
        terms.append(YearLevels.of(portfolio.yearly, portfolio))
        _refuse_confounded_with_years(rating, portfolio)
    if TARIFF in segments:
        terms.append(GivenTariff())
    return Response.of(risk, tuple(terms), segments)


def size_rating(plan: RatingPlan, observations: Observations) -> Rating:
    """Return the rating terms for claim sizes, marking those with few amounts as thin."""
    refuse_likely_averages(plan.portfolio)
    weights, segments = observations.weights[observations.owner], len(plan.portfolio.segments)
    return plan.given_observations(np.bincount(observations.segment, weights, segments))


def severity(
    name: ModelName,
    portfolio: Portfolio,
    rating: Rating,
    observations: Observations,
    basis: Basis,
    paid_log_odds: tuple[float, ...] = (),
) -> Response:
    """Return the response of a size law. It ignores a given tariff, which is for the frequency."""
    if LASTING in name and not observations.repeated:
        raise InputError(
            f"{name} needs separate observations of one policy, and {portfolio.origin['name']} "
            "has none. Give several periods, or a --claims-file."
        )
    is_flat = FLAT in name and bool(rating)
    amounts = observations.total(observations.capped(basis.room))
    risk = (LastingSizeRisk if LASTING in name else SizeLawRisk)(
        SIZE_LAWS[name.base],
        amounts / observations.total(observations.claims),
        basis,
        paid_log_odds=() if is_flat else paid_log_odds,
        is_flat=is_flat,
    )
    return Response.of(risk, () if is_flat else rating.terms, portfolio.segments)


def _mean_claim(portfolio: Portfolio) -> float:
    amounts = portfolio.amounts
    if amounts is None or not amounts["amount"].any():
        raise InputError(
            f"{portfolio.origin['name']} has no claim amounts to fit. Name them with --amount."
        )
    refuse_likely_averages(portfolio)
    total, claims = (amounts[name] @ amounts["policies"] for name in ("amount", "claims"))
    return float(total / claims)


def _refuse_unscaled(name: ModelName, portfolio: Portfolio) -> None:
    family = name.family
    wanted = [f"+{part}" for part in (TREND, PAIRS) if part in name]
    if family.outcome.counts and len(portfolio.segments.columns):
        wanted = ["rating factors or a tariff"]
    if wanted and not family.takes_factors:
        able = [n for n, f in FAMILIES.items() if f.takes_factors and f.hyperpriors]
        raise InputError(
            f"{family.title} cannot take {wanted[0]}: its risk does not "
            f"scale with an a priori rate. Leave them out, or use {', '.join(able)}."
        )


def _refuse_unvarying(name: ModelName, segments: pd.DataFrame) -> None:
    if VARYING in name and (DISPERSION not in name.family.hyperpriors or len(segments) < 2):
        raise InputError(f"{name} needs a family with a dispersion, and factors or a tariff.")


def _refuse_timeless(name: ModelName, portfolio: Portfolio) -> None:
    for part in (TREND, AGEING):
        if part in name and (reason := portfolio.why_not_yearly()):
            raise InputError(f"+{part} needs several years, and {reason}.")
    if AGEING in name and not portfolio.yearly.repeated:
        raise InputError(
            f"+ageing needs policies that are seen in several years, and "
            f"{portfolio.origin['name']} has none. Name them with --policy."
        )


def _refuse_confounded_with_years(rating: Rating, portfolio: Portfolio) -> None:
    yearly = portfolio.yearly
    years = sparse.eye_array(len(yearly.years)).tocsr()[np.searchsorted(yearly.years, yearly.year)]
    columns = rating.design(portfolio.segments).matrix[yearly.segment]
    if names := identification.names_of(
        rating, identification.undetermined(rating, columns, years)
    ):
        raise InputError(f"+trend cannot be told from {', '.join(names)}, which follows the year.")
