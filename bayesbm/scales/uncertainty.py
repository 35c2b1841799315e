"""What the fitted parameters, and the choice of prior, leave open about a scale."""

from dataclasses import dataclass

import numpy as np
import pandas as pd

from bayesbm.errors import InputError
from bayesbm.numerics import Array, evenly_spaced
from bayesbm.parallel import in_parallel
from bayesbm.principles.premium_rule import PremiumRule
from bayesbm.progress import tracked
from bayesbm.scales.ageing import AgedPopulation
from bayesbm.scales.design import Design, Settled
from bayesbm.scales.population import Population
from bayesbm.sensitivity.distortions import calibrate

_SOLVED_DRAWS = 200
_SOLVED_NODES = 200_000
_AGED_CHAINS = 600


@dataclass
class ScaleDraws:
    """One row a draw: class shares, the scale designed anew, and the chosen scale's balance."""

    shares: Array
    scales: Array
    balance: Array
    mean_rates: Array
    notes: list[str]


def scale_draws(design: Design, settled: Settled) -> ScaleDraws:
    population, laws, chosen = settled.population, settled.laws, settled.scale
    if isinstance(population, AgedPopulation):
        return _aged_draws(design, population, chosen)
    if design.method == "goal" and not population.is_exact:
        # The kinks of the goal's loss need a fine grid, but the ends of an interval do not.
        population = Population(population.bands, 2 if len(population.bands) == 1 else 1)
        laws = design.laws(population)
    paid = Settled(population, laws, chosen).paid
    parts = []
    for rows in population.draw_blocks():
        weights = population.weights(rows)
        tariff, costs = weights * population.rates(rows), weights * population.risks
        mean = tariff.sum(axis=1, keepdims=True)
        balance = weights @ paid / costs.sum(axis=1)
        parts.append((tariff @ laws / mean, costs @ laws / mean, balance, mean[:, 0]))
    shares, claims, balance, mean_rates = map(np.concatenate, zip(*parts, strict=True))
    found = ScaleDraws(shares, design.unconstrained(shares, claims), balance, mean_rates, [])
    if design.method == "given" or population.rows == 1:
        found.scales = np.broadcast_to(chosen, shares.shape)
    elif design.method == "goal" or design.system.violation(found.scales).max() > 0:
        _solve_some(found, design, population, laws)
    return found


def _aged_draws(design: Design, population: AgedPopulation, chosen: Array) -> ScaleDraws:
    """Each draw has a chain of its own."""
    bands, found = population.bands, []
    most = int(np.clip(_AGED_CHAINS // len(bands), 40, _SOLVED_DRAWS))
    rows = evenly_spaced(population.rows - 1, most) + 1 if population.rows > 1 else [0]

    def population_at(row: int) -> AgedPopulation:
        weights = design.horizon.weights
        return AgedPopulation(bands, population.rules, weights, row) if row else population

    each = tracked(list(rows), "Designing the scale for each draw")
    for row, own in zip(each, in_parallel(population_at, rows), strict=True):
        mix = own.estimate
        try:
            scale = design.solve(mix, own.laws, explain=False) if row else chosen
        except InputError:
            scale = np.full(len(chosen), np.nan)
        shares = mix.tariff @ own.laws
        found.append((shares, scale, shares @ chosen, mix.mean_rate))
    shares, scales, balance, mean_rates = map(np.array, zip(*found, strict=True))
    notes = _notes_on_solving(scales) if population.rows > 1 else []
    return ScaleDraws(shares, scales, balance, mean_rates, notes)


def _solve_some(found: ScaleDraws, design: Design, population: Population, laws: Array) -> None:
    most = int(np.clip(_SOLVED_NODES // len(population.risks), 40, _SOLVED_DRAWS))
    rows, scales = evenly_spaced(len(found.shares), most), []
    for row in tracked(list(rows), "Designing the scale for each draw"):
        try:
            scales.append(design.solve(population.mix(row + 1), laws, explain=False))
        except InputError:
            scales.append(np.full(len(design.ladder), np.nan))
    found.scales, found.mean_rates = np.array(scales), found.mean_rates[rows]
    found.notes += _notes_on_solving(found.scales)


def _notes_on_solving(scales: Array) -> list[str]:
    notes = [f"The scale's intervals solve its program anew for {len(scales)} draws."]
    if failed := np.isnan(scales[:, 0]).sum():
        notes.append(f"The constraints conflict in {failed} of them, so there is no interval.")
    return notes


def balance_table(
    settled: Settled, ends: Array, tolerance: float | str
) -> tuple[pd.DataFrame, str]:
    """Income over claims at the estimate, and if the prior is at either end of the band."""
    population, paid = settled.population, settled.paid
    largest = max(population.bands, key=lambda band: band.weight).model.take([0]).lasting()
    cases: dict[str, Array] = {"fitted prior": population.estimate.policies}
    try:
        concave, convex = calibrate(largest, PremiumRule.of(), tolerance)
    except InputError as error:
        note = f"There is no balance under the distorted band. {error}"
    else:
        cases["lower end of the band"] = population.mix(0, concave).policies
        cases["upper end of the band"] = population.mix(0, convex).policies
        note = (
            f"The band's ends move the collective premium by {tolerance}; the scale stays as it is."
        )
    frame = pd.DataFrame(
        {"prior": name, "income": weights @ paid, "claims": weights @ population.risks}
        for name, weights in cases.items()
    )
    frame["premium_to_claims"] = frame["income"] / frame["claims"]
    frame.loc[0, ["lower", "upper"]] = ends
    return frame, note
