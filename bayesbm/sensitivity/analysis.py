"""The entry point: bounds on a table's premiums over a class of priors."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace

import numpy as np
import pandas as pd

from bayesbm import limits
from bayesbm.errors import InputError, Numbers, check_level, check_range
from bayesbm.fitting.draws import Draws, Model, Segment, draws_of, largest_segments
from bayesbm.idle_options import WITHOUT_DRAWS, idle, idle_level
from bayesbm.numerics import Array, evenly_spaced
from bayesbm.portfolio.sources import Source
from bayesbm.principles.premium_rule import PremiumRule
from bayesbm.principles.principles import Principle
from bayesbm.principles.risk import Function
from bayesbm.progress import announce
from bayesbm.result import Result
from bayesbm.sensitivity.aged import for_timing
from bayesbm.sensitivity.choices import ClassChoice, choose_class
from bayesbm.sensitivity.conditions import GivenCondition
from bayesbm.sensitivity.data_band import data_exponents
from bayesbm.sensitivity.prior_class import PriorClass
from bayesbm.sensitivity.summary import conclusion, relative_sensitivity, summarise
from bayesbm.tables.cells import Cells, explain_missing, table_cells
from bayesbm.tables.datasets import as_dataset
from bayesbm.tables.evidence import Support
from bayesbm.tables.firmness import Firmness
from bayesbm.tables.shares import observed_shares

_MOST_SEGMENTS = 24
_BY_THE_DATA = (
    "The band is as wide as the data allow: the book's claims would just rule out either end, at "
    "the 5% level. Give --tolerance for a width of your own."
)
_BY_CHOICE = (
    "The band's width is a choice and not a finding: most cells move about as far as the "
    "tolerance moves the collective premium."
)


@dataclass(repr=False, eq=False, kw_only=True)
class Sensitivity(Result):
    """Bounds on a table's premiums over a class of priors.

    Attributes
    ----------
    level : float
        The probability of the intervals over the fitted parameters.
    robust_rs : float
        The largest RS, in per cent, that is called robust.
    """

    level: float
    robust_rs: float
    source: Draws
    rule: PremiumRule
    # Whether the data, and not the user, said how wide the class is.
    is_set_by_data: bool = False

    @property
    def firmness(self) -> Firmness | None:
        return Firmness.of(self.frame, "relativity_min", "relativity_max", self.robust_rs)


@dataclass(frozen=True)
class _Question:
    """The options of a sensitivity analysis, which can be put to any segment of the model."""

    choice: ClassChoice
    principle: Principle | str
    collective: Principle | str
    shares: Source | None
    cells: Cells
    # The most draws on which to compute the bounds. None leaves that to the class of priors.
    most_draws: int | None
    level: float
    robust_rs: float

    def put_to(self, draws: Draws) -> tuple[PremiumRule, PriorClass]:
        rule = PremiumRule.of(self.principle, self.collective, observed_shares(self.shares, draws))
        priors = self.choice.around(draws.centre.lasting(), rule)
        return rule, for_timing(priors, rule, draws.centre, self.cells)


def prior_sensitivity(
    model: Model,
    prior_class: str = "distorted",
    *,
    concave: float | Function | None = None,
    convex: float | Function | None = None,
    tolerance: float | str | None = None,
    epsilon: float | None = None,
    conditions: Sequence[GivenCondition] | None = None,
    unimodal: bool = False,
    mode: float | None = None,
    max_years: int = 5,
    max_claims: int = 4,
    principle: Principle | str = "net",
    collective: Principle | str = "net",
    level: float = 0.95,
    segment: Segment = None,
    amounts: Numbers | None = None,
    shares: Source | None = None,
    draws: int | None = None,
    robust_rs: float = 5.0,
) -> Sensitivity:
    """The least and greatest premium of each cell as the prior runs through a class.

    Parameters
    ----------
    model : Fit, prior, path or str
        The base prior: a fit, a prior, a saved fit, or a prior as text.
    prior_class : {"distorted", "contamination", "unimodal", "moments"}
        The band between two distortions of the prior; or its contamination by any prior, by a
        unimodal one, or by one that meets moment conditions.
    concave, convex : float or function, optional
        The ends of the band: exponents of at least 1, or functions of a probability.
    tolerance : float or str, optional
        A change of premium, as 0.05 or "10%". The band's ends move the collective premium by it.
        By default the band of a fit of claim counts is as wide as its data allow, and any other
        is "5%". Under contamination, `largest_epsilon` keeps within it (default "10%").
    epsilon : float, optional
        The share of contamination (default 0.1).
    conditions : list, optional
        For "moments": texts such as "mean" or "below:1>=0.9", functions of the risk, or
        (function, relation, value). By default the mean and the variance are held.
    unimodal : bool
        For "moments": the contaminating prior is unimodal too.
    mode : float, optional
        The mode of a unimodal contamination. By default the base prior's.
    max_years, max_claims, principle, collective, level, segment, amounts, shares
        The table to bound, as for `premium_table`.
    draws : int, optional
        How many of a fit's draws the bounds are computed on.
    robust_rs : float
        The largest RS that is called robust.

    Returns
    -------
    Sensitivity
        One row a cell, with `premium_min` and `premium_max`, those bounds as relativities to the
        base collective premium, and `rs`: half their range, in per cent of the base value. A fit
        of claim counts adds the `share` of its book that has stood in each cell. With
        rating factors and no `segment`, `tables["by segment"]` has RS in the largest segments.

    Examples
    --------
    >>> import bayesbm as bm
    >>> bounds = bm.prior_sensitivity(bm.PoissonGamma(shape=2, rate=8), tolerance="5%")
    >>> bounds.frame.loc[0, ["relativity_min", "relativity_max"]].astype(float).round(1).tolist()
    [95.0, 105.0]
    """
    choice = choose_class(
        prior_class,
        concave=concave,
        convex=convex,
        tolerance=tolerance,
        epsilon=epsilon,
        conditions=conditions or None,
        unimodal=unimodal or None,
        mode=mode,
    )
    check_level(level)
    check_range("robust_rs", robust_rs, 0, 1000)
    source = draws_of(model, segment)
    cells = table_cells(source.centre, max_years, max_claims, amounts, len(source))
    if amounts is not None and not cells.amounts:
        raise InputError("Amounts are for a model of claim sizes.")
    fit, width = source.fit if source.centre.outcome.counts else None, []
    if choice.has_no_width and fit and (exponents := data_exponents(fit)):
        concave, convex = exponents
        choice, width = choose_class(prior_class, concave=concave, convex=convex), [_BY_THE_DATA]
    elif prior_class == "distorted" and concave is None:
        width = [_BY_CHOICE]
    question = _Question(choice, principle, collective, shares, cells, draws, level, robust_rs)
    result = _bounded(question, source)
    result.notes += width
    if len(source) == 1:
        result.warnings += idle(WITHOUT_DRAWS, draws=draws is not None) + idle_level(level)
    result.is_set_by_data = width == [_BY_THE_DATA]
    if fit:
        _add_book(result, Support.of(fit, cells).shares(cells))
    if source.segment and not segment:
        result.tables["by segment"], note = _by_segment(question, source)
        result.notes.append(note)
    return result


def _add_book(result: Sensitivity, shares: Array) -> None:
    result.frame["share"] = shares
    if firmness := result.firmness:
        label = f"Against this band the book is {firmness.label}. " if result.is_set_by_data else ""
        result.notes.insert(1, f"{label}Premiums can move {firmness.in_words()}.")


def _bounded(question: _Question, source: Draws) -> Sensitivity:
    cells, (rule, priors) = question.cells, question.put_to(source)
    level, robust_rs = question.level, question.robust_rs
    most = priors.most_draws if question.most_draws is None else question.most_draws
    check_range("draws", most, 5, limits.DRAWS)
    announce("Bounding the premiums over %s", priors)
    premiums, risk = rule.premiums(source.model, cells.history)
    reasons = risk.reasons(premiums)
    warnings = source.warnings + explain_missing(reasons, source.estimate(premiums), "premium")
    subset = evenly_spaced(len(source), most)
    bounds = priors.bounds(source.model.take(subset), cells.history, premiums[subset])
    with np.errstate(invalid="ignore"):
        frame = summarise(cells, source, premiums, bounds, subset, level)
    extras = priors.extras(source.centre, cells, frame)
    verdicts = np.where(frame["rs"] <= robust_rs, "robust", "needs care")
    frame = frame.assign(
        **extras.columns,
        verdict=np.where(frame["rs"].isna(), "", verdicts),
        note=np.where(np.isinf(frame["premium_max"]), "no finite upper bound was found", reasons),
    )
    notes = [conclusion(frame, robust_rs, str(priors)), *_notes(rule, source, len(subset), frame)]
    ends = {f"premium_{side}": bounds[side] for side in ("min", "max")}
    return Sensitivity(
        source.title(f"Sensitivity to {priors}"),
        frame,
        extras.tables,
        notes + extras.notes,
        warnings,
        as_dataset(frame, cells.axes, {"premium": premiums[subset], **ends}, 1),
        level=level,
        robust_rs=robust_rs,
        source=source,
        rule=rule,
    )


def _notes(rule: PremiumRule, source: Draws, used: int, frame: pd.DataFrame) -> Iterator[str]:
    yield from source.notes
    yield (
        f"Principles: {rule}. The class bounds premiums, not their ratios: relativity_min and "
        "relativity_max are those bounds over the base collective premium."
    )
    if used < len(source):
        yield (
            f"The bounds were computed on {used:,} of {len(source):,} draws; their Monte "
            f"Carlo error is at most {frame['mc_error'].max():.2g} points of relativity."
        )


def _by_segment(question: _Question, source: Draws) -> tuple[pd.DataFrame, str]:
    """Return a table of relative sensitivity (RS) by segment and cell, and a note on it.

    It covers the largest segments, at the estimate.
    """
    assert source.fit is not None
    response, centre = source.fit.response, source.fit.centre[None]
    if not (isinstance(question.shares, str) and question.shares == "observed"):
        # A file of shares describes one segment only.
        question = replace(question, shares=None)
    rows = pd.DataFrame(largest_segments(source.fit, _MOST_SEGMENTS))
    frames = []
    for position, model in enumerate(response.newcomers(centre, rows)):
        segment_draws = replace(source, model=model, centre=model, row=rows.iloc[[position]])
        frames.append(_segment_rows(question, segment_draws))
    note = (
        f"RS by segment covers the {len(rows)} largest of {len(response.segments):,} segments, "
        "at the estimate."
    )
    return pd.concat(frames, ignore_index=True), note


def _segment_rows(question: _Question, draws: Draws) -> pd.DataFrame:
    cells, (rule, priors) = question.cells, question.put_to(draws)
    base = rule.premiums(draws.centre, cells.history)[0]
    bounds = priors.bounds(draws.centre, cells.history, base)
    frame = cells.frame()
    frame.insert(0, "segment", draws.segment)
    frame.insert(1, "a_priori", draws.centre.outcome.mean(draws.centre.prior_mean()).item())
    frame["relativity"] = 100 * base[0] / base[0, 0]
    for kind in ("", "outer_") if "outer_min" in bounds else ("",):
        low, high = bounds[f"{kind}min"], bounds[f"{kind}max"]
        frame[f"{kind}rs"] = relative_sensitivity(low, high, base)[0]
    return frame
