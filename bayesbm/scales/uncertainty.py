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
from bayesbm.scales.population import Mix, Population
from bayesbm.sensitivity.distortions import calibrate, has_no_spread

_SOLVED_DRAWS = 200
_SOLVED_NODES = 200_000
_AGED_CHAINS = 600
_DESIGNING = "Designing the scale for each draw"


@dataclass
class ScaleDraws:
    """By draw: the class shares, the scale designed anew, and the chosen scale's balance.

    `shares` and `scales` are shaped (draw, class). `scales` and `mean_rates` may cover a subset of
    the draws.
    """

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
    by_batch = []
    for rows in population.draw_blocks():
        policies, rates = population.weights(rows), population.rates(rows)
        mean, weights = (policies * rates).sum(axis=1), policies * rates**design.power
        weights /= weights.sum(axis=1, keepdims=True)
        shares = weights @ laws
        free = design.unconstrained(shares, (weights * population.risks / rates) @ laws)
        if design.power != 1:
            shares = (policies * rates) @ laws / mean[:, None]
        by_batch.append((shares, free, policies @ paid / (policies @ population.risks), mean))
    shares, scales, balance, mean_rates = map(np.concatenate, zip(*by_batch, strict=True))
    if design.method == "given" or population.rows == 1:
        return ScaleDraws(shares, np.broadcast_to(chosen, shares.shape), balance, mean_rates, [])
    if design.method != "goal" and design.is_allowed(scales, shares).all():
        return ScaleDraws(shares, scales, balance, mean_rates, [])
    most = int(np.clip(_SOLVED_NODES // len(population.risks), 40, _SOLVED_DRAWS))
    rows = evenly_spaced(len(shares), most)
    progress = tracked(list(rows), _DESIGNING)
    scales = np.array([_solved(design, population.mix(row + 1), laws) for row in progress])
    return ScaleDraws(shares, scales, balance, mean_rates[rows], _notes_on_solving(scales))


def _aged_draws(design: Design, population: AgedPopulation, chosen: Array) -> ScaleDraws:
    """Design the scale for a subset of the draws, each of which needs a chain of its own."""

    def figures(aged: AgedPopulation) -> tuple[Array, Array, Array, float]:
        mix = aged.estimate
        shares = mix.tariff @ aged.laws
        scale = chosen if aged is population else _solved(design, mix, aged.laws)
        return shares, scale, shares @ chosen, mix.mean_rate

    if population.rows == 1:
        by_draw = [figures(population)]
    else:
        bands, rules, weights = population.bands, population.rules, design.horizon.weights
        most = int(np.clip(_AGED_CHAINS // len(bands), 40, _SOLVED_DRAWS))
        rows = evenly_spaced(population.rows - 1, most) + 1
        populations = in_parallel(lambda row: AgedPopulation(bands, rules, weights, row), rows)
        progress = tracked(list(rows), _DESIGNING)
        by_draw = [figures(aged) for _, aged in zip(progress, populations, strict=True)]
    shares, scales, balance, mean_rates = map(np.array, zip(*by_draw, strict=True))
    notes = _notes_on_solving(scales) if population.rows > 1 else []
    return ScaleDraws(shares, scales, balance, mean_rates, notes)


def _solved(design: Design, mix: Mix, laws: Array) -> Array:
    try:
        return design.solve(mix, laws, explain=False)
    except InputError:
        return np.full(len(design.ladder), np.nan)


def _notes_on_solving(scales: Array) -> list[str]:
    notes = [f"The scale's intervals solve its program anew for {len(scales)} draws."]
    if failed := np.isnan(scales[:, 0]).sum():
        notes.append(f"The constraints conflict in {failed} of them, so there is no interval.")
    return notes


def balance_table(
    settled: Settled, ends: Array, tolerance: float | str
) -> tuple[pd.DataFrame, list[str]]:
    """Return a table of income over claims, and its notes.

    It has a row for the estimate, and one for the prior at each end of the distorted band.
    """
    population, paid = settled.population, settled.paid
    largest = max(population.bands, key=lambda band: band.weight).model.take([0]).lasting()
    cases: dict[str, Array] = {"fitted prior": population.estimate.policies}
    notes = []
    try:
        if not has_no_spread(largest):
            concave, convex = calibrate(largest, PremiumRule.of(), tolerance)
            cases["lower end of the band"] = population.mix(0, concave).policies
            cases["upper end of the band"] = population.mix(0, convex).policies
            notes.append(
                f"The band's ends move the collective premium by {tolerance}; the scale stays as "
                "it is."
            )
    except InputError as error:
        notes.append(f"There is no balance under the distorted band. {error}")
    frame = pd.DataFrame(
        {"prior": name, "income": weights @ paid, "claims": weights @ population.risks}
        for name, weights in cases.items()
    )
    frame["premium_to_claims"] = frame["income"] / frame["claims"]
    frame.loc[0, ["lower", "upper"]] = ends
    return frame, notes
