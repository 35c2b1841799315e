"""The tables and the words that describe a designed scale."""

from typing import Any

import numpy as np
import pandas as pd

from bayesbm.families.history import NEWCOMER
from bayesbm.fitting.draws import Draws, draws_of
from bayesbm.result import Result
from bayesbm.scales import quality
from bayesbm.scales.design import Design, Settled
from bayesbm.scales.ladder import Ladder, Rules
from bayesbm.scales.retention import retentions
from bayesbm.scales.uncertainty import balance_table, scale_draws

_SEGMENTS_NOTE = (
    "The scale serves the whole portfolio, taken at {} a priori rates, and multiplies each "
    "policy's own rate. share is of the a priori premium, and policy_share of the policies."
)


class Summary:
    """Builds the result part by part. Its rows run from the cheapest class until it is finished."""

    def __init__(self, design: Design, draws: Draws, settled: Settled) -> None:
        self.design, self.draws, self.settled = design, draws, settled
        self.ladder, self.population = design.ladder, settled.population
        self.is_banded = len(self.population.bands) > 1
        subject = f"{design.method.capitalize()} scale for {self.ladder.name}"
        title = f"{subject}: {draws.label}" if self.is_banded else draws.title(subject)
        columns = {
            "class": self.ladder.labels,
            "share": settled.shares,
            "premium": self.population.estimate.mean_rate * settled.scale,
            "relativity": 100 * settled.scale,
        }
        self.result = Result(title, pd.DataFrame(columns))
        self.result.warnings = draws.warnings + self.ladder.warnings + _doubts(self.ladder, settled)

    def add_uncertainty(self, level: float, tolerance: float | str) -> None:
        settled, interval = self.settled, self.draws.interval
        frame, found = self.result.frame, scale_draws(self.design, settled)
        frame["lower"], frame["upper"] = interval(100 * found.scales, level)
        if self.population.rows > 1:
            premiums = found.scales * found.mean_rates[:, None]
            frame["premium_lower"], frame["premium_upper"] = interval(premiums, level)
            frame["share_lower"], frame["share_upper"] = interval(found.shares, level)
        if self.is_banded:
            frame["policy_share"] = self.population.estimate.policies @ settled.laws
        if self.design.method == "given":
            frame["balanced_relativity"] = frame["relativity"] / (settled.shares @ settled.scale)
        ends = interval(found.balance[:, None], level)[:, 0]
        self.result.tables["balance"], note = balance_table(settled, ends, tolerance)
        self.result.notes += [*found.notes, note]

    def add_quality(self, years: int) -> None:
        ladder, population, tables = self.ladder, self.population, self.result.tables
        mix, limit, scale = population.estimate, self.settled.laws, self.settled.scale
        if self.design.year_weights is not None:
            limit = ladder.laws(population.outcome, mix.risks)
        found = quality.measures(ladder, mix, limit, scale)
        if not np.all(self.draws.centre.moment_condition(2, NEWCOMER)[0]):
            found["mean_squared_error"] = np.inf
        if self.design.method == "goal":
            found["goal_value"] = self.design.goal_value(self.settled)
        elasticity = np.full(len(mix.risks), np.nan)
        if isinstance(ladder, Rules):
            every = quality.efficiency(ladder, population, np.r_[mix.risks, mix.mean_rate], scale)
            elasticity, found["efficiency"] = every[:-1], every[-1]
            found["mean_efficiency"] = mix.policies @ elasticity
            drift, shares, found["years_to_converge"] = quality.by_year(
                ladder, population, mix.tariff @ limit, scale, years
            )
            tables |= {"by year": drift, "shares by year": shares}
        tables["by risk"] = quality.by_risk(mix, limit, scale, elasticity)
        tables["quality"] = pd.DataFrame([found])

    def add_retention(self, severity: Any, interest: float) -> None:
        if not isinstance(self.ladder, Rules):
            return
        fit, population = self.draws.fit, self.population
        source = severity if severity is not None else fit.severity if fit else None
        sizes = None if source is None else draws_of(source, counts=False).centre
        frequency = population.estimate.mean_rate
        self.result.frame["retention"] = retentions(
            self.ladder, population.outcome, frequency, self.settled.scale, sizes, interest
        )
        unit = "mean claims, taken as exponential" if sizes is None else "money"
        self.result.notes.append(
            "retention is the claim size below which a policyholder of mean frequency does better "
            f"not to report, at {interest:.1%} interest, in {unit}. The scale assumes that all is "
            "reported."
        )

    def finished(self, horizon: int | None) -> Result:
        result, ladder, design = self.result, self.ladder, self.design
        result.frame = result.frame.iloc[ladder.listed].reset_index(drop=True)
        result.notes = [_finding(result, horizon), *ladder.notes, *result.notes]
        bands = len(self.population.bands)
        result.notes += [_SEGMENTS_NOTE.format(bands)] if self.is_banded else self.draws.notes
        if design.constraints:
            result.notes.append(f"Constraints: {'; '.join(c.name for c in design.constraints)}.")
        result._details = {"name": f"{ladder.name}, {design.method}", "model": self.draws.label}
        return result


def _doubts(ladder: Ladder, settled: Settled) -> list[str]:
    scale, moved, found = settled.scale, settled.moved, []
    if (falls := np.flatnonzero(np.diff(scale) < -1e-7) + 1).size:
        found.append(
            f"Classes {ladder.named(falls)} cost less than the next better class. "
            "--monotone rules that out."
        )
    if (free := np.flatnonzero(scale < 1e-6)).size:
        found.append(f"Classes {ladder.named(free)} pay nothing. Set a --floor.")
    if moved > 1e-4:
        found.append(
            f"The scale still moved by {100 * moved:.2g} points when its grid was last refined: "
            "other scales do nearly as well. More constraints would settle it."
        )
    return found


def _finding(result: Result, horizon: int | None) -> str:
    frame, balance = result.frame, result.tables["balance"]["premium_to_claims"][0]
    low, high = frame["relativity"].agg(["min", "max"])
    fullest = frame.loc[frame["share"].idxmax()]
    return (
        f"Relativities run from {low:.0f} to {high:.0f}. "
        f"{f'Over the first {horizon} years' if horizon else 'In the long run'} the scale earns "
        f"{balance:.1%} of expected claims, and class {fullest['class']} holds "
        f"{fullest['share']:.0%} of the book."
    )
