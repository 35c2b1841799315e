"""The entry point: bounds on a table's premiums over a class of priors."""

from collections.abc import Callable, Sequence
from typing import Any

import numpy as np
import pandas as pd

from bayesbm import limits
from bayesbm.errors import InputError, check_choice, check_level, check_range
from bayesbm.families.history import History
from bayesbm.fitting.draws import Draws, Segment, draws_of, largest_segments
from bayesbm.numerics import evenly_spaced
from bayesbm.principles.premium_rule import PremiumRule
from bayesbm.principles.principles import Balanced, Principle
from bayesbm.progress import announce
from bayesbm.result import Result
from bayesbm.sensitivity.atoms import mode_of
from bayesbm.sensitivity.band import DistortedBand, require_order
from bayesbm.sensitivity.contamination import Contamination
from bayesbm.sensitivity.distortions import DEFAULT_TOLERANCE, as_distortion, calibrate, shift_of
from bayesbm.sensitivity.prior_class import PriorClass
from bayesbm.sensitivity.summary import conclusion, relative_sensitivity, summarise
from bayesbm.tables.cells import amount_grid, cell_frame, explain_missing, table_cells
from bayesbm.tables.datasets import as_dataset
from bayesbm.tables.table import observed_shares

# The settings that each class takes.
_CLASSES = {
    "distorted": {"concave", "convex", "tolerance"},
    "contamination": {"epsilon", "tolerance"},
    "unimodal": {"epsilon", "tolerance", "mode"},
    "moments": {"epsilon", "tolerance", "conditions", "unimodal", "mode"},
}
_MOST_SEGMENTS = 24


def prior_sensitivity(
    model: Any,
    prior_class: str = "distorted",
    *,
    concave: float | Callable[[Any], Any] | None = None,
    convex: float | Callable[[Any], Any] | None = None,
    tolerance: float | str | None = None,
    epsilon: float | None = None,
    conditions: Sequence[Any] | None = None,
    unimodal: bool = False,
    mode: float | None = None,
    max_years: int = 5,
    max_claims: int = 4,
    principle: Principle | str = "net",
    collective: Principle | str = "net",
    level: float = 0.95,
    segment: Segment = None,
    amounts: Any = None,
    shares: Any = None,
    draws: int | None = None,
    robust_rs: float = 5.0,
) -> Result:
    """The least and greatest premium of each cell as the prior runs through a class.

    `prior_class` is "distorted", "contamination", "unimodal" or "moments". Bounds become
    relativities by dividing by the base collective premium. docs/commands.md has every option.
    """
    check_choice("class of priors", prior_class, _CLASSES)
    check_level(level)
    check_range("robust_rs", robust_rs, 0, 1000)
    given = {"concave": concave, "convex": convex, "tolerance": tolerance, "epsilon": epsilon}
    given |= {"conditions": conditions or None, "unimodal": unimodal or None, "mode": mode}  # type: ignore[dict-item]
    settings = {name: value for name, value in given.items() if value is not None}
    if unused := sorted(settings.keys() - _CLASSES[prior_class]):
        raise InputError(f'The class "{prior_class}" does not take {" or ".join(unused)}.')
    source = draws_of(model, segment)

    def class_for(own: Draws, own_shares: Any) -> tuple[PremiumRule, PriorClass]:
        pricing = PremiumRule.of(principle, collective, observed_shares(own_shares, own))
        return pricing, _build(prior_class, settings, pricing, own)

    counts = source.model.outcome.counts
    if counts and amounts is not None:
        raise InputError("Amounts are for a model of claim sizes.")
    grid = None if counts else amount_grid(source.centre, max_claims, amounts)
    cells = table_cells(source.model, max_years, max_claims, grid, len(source))
    pricing, priors = class_for(source, shares)
    most = priors.most_draws if draws is None else draws
    check_range("draws", most, 5, limits.DRAWS)
    announce("Bounding the premiums over %s", priors)
    premiums, risk = pricing.premiums(source.model, cells)
    reasons = risk.reasons(premiums)
    warnings = source.warnings + explain_missing(reasons, source.estimate(premiums), "premium")
    subset = evenly_spaced(len(source), most)
    bounds = priors.bounds(source.model.take(subset), cells)

    frame = cell_frame(source.model, cells, not counts)
    with np.errstate(invalid="ignore"):
        summarise(frame, source, premiums, bounds, subset, level)
    result = Result(source.title(f"Sensitivity to {priors}"), frame, warnings=warnings)
    result.notes = [conclusion(frame, robust_rs, str(priors)), *source.notes]
    result.notes.append(
        f"Principles: {pricing}. The class bounds premiums, not their ratios: relativity_min and "
        "relativity_max are those bounds over the base collective premium."
    )
    if len(subset) < len(source):
        result.notes.append(
            f"The bounds were computed on {len(subset):,} of {len(source):,} draws; their Monte "
            f"Carlo error is at most {frame['mc_error'].max():.2g} points of relativity."
        )
    priors.annotate(result, source, cells)
    verdicts = np.where(frame["rs"] <= robust_rs, "robust", "needs care")
    frame["verdict"] = np.where(frame["rs"].isna(), "", verdicts)
    endless = np.isinf(frame["premium_max"])
    frame["note"] = np.where(endless, "no finite upper bound was found", reasons)
    per_draw = {
        "premium": premiums[subset],
        "premium_min": bounds["min"],
        "premium_max": bounds["max"],
    }
    result.data = as_dataset(frame, per_draw, 1, not counts and amounts is None)
    if source.segment and not segment:
        # A file of shares describes one segment only.
        own_shares = shares if isinstance(shares, str) and shares == "observed" else None
        _add_segments(result, source, cells, lambda own: class_for(own, own_shares))
    result._details = {"level": level, "robust_rs": robust_rs}
    return result


def _build(name: str, settings: dict[str, Any], pricing: PremiumRule, draws: Draws) -> PriorClass:
    if name == "distorted":
        require_order(pricing, draws.model)
        if not settings.keys() & {"concave", "convex"}:
            tolerance = settings.get("tolerance", DEFAULT_TOLERANCE)
            return DistortedBand(pricing, *calibrate(draws.centre, pricing, tolerance))
        if settings.keys() != {"concave", "convex"}:
            raise InputError("Give both the concave and the convex distortion, or a tolerance.")
        ends = as_distortion(settings["concave"], True), as_distortion(settings["convex"], False)
        return DistortedBand(pricing, *ends)
    epsilon, mode = settings.get("epsilon", 0.1), settings.get("mode")
    tolerance = settings.get("tolerance", "10%")
    if not 0 <= epsilon < 1:
        raise InputError(f"epsilon must be at least 0 and below 1, not {epsilon}.")
    if not shift_of(tolerance, 1.0) > 0:
        raise InputError(f"The tolerance must be positive, not {tolerance}.")
    check_range("mode", mode or 0, 0, 1e15)
    if name != "moments":
        mode = mode_of(draws.centre) if name == "unimodal" and mode is None else mode
        return Contamination(pricing, epsilon, tolerance, draws.centre, mode)
    from bayesbm.sensitivity.moment_class import MomentClass  # its solver is slow to import

    default = [] if isinstance(pricing.collective, Balanced) else ["mean", "variance"]
    conditions = settings.get("conditions", default)
    conditions = conditions.split(",") if isinstance(conditions, str) else conditions
    unimodal = "unimodal" in settings or mode is not None
    return MomentClass(pricing, epsilon, tolerance, conditions, unimodal, mode)


def _add_segments(
    result: Result,
    source: Draws,
    cells: History,
    class_for: Callable[[Draws], tuple[PremiumRule, PriorClass]],
) -> None:
    """RS of every cell in the largest segments, at the estimate."""
    assert source.fit is not None
    frames = []
    for row in largest_segments(source.fit, _MOST_SEGMENTS):
        own = draws_of(source.fit, row)
        pricing, priors = class_for(own)
        base, bounds = pricing.premiums(own.centre, cells)[0][0], priors.bounds(own.centre, cells)
        frame = cell_frame(own.centre, cells, False)
        frame.insert(0, "segment", own.segment)
        frame.insert(1, "a_priori", own.centre.prior_mean().item())
        frame["relativity"] = 100 * base / base[0]
        for kind in ("", "outer_") if "outer_min" in bounds else ("",):
            frame[f"{kind}rs"] = relative_sensitivity(
                bounds[f"{kind}min"], bounds[f"{kind}max"], base
            )[0]
        frames.append(frame)
    result.tables["by segment"] = pd.concat(frames, ignore_index=True)
    result.notes.append(
        f"RS by segment covers the {len(frames)} largest of "
        f"{len(source.fit.structure.segments):,} segments, at the estimate."
    )
