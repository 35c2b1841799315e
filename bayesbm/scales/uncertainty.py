"""What the fitted parameters, and the choice of prior, leave open about a scale."""

from dataclasses import dataclass

import numpy as np
import pandas as pd

from bayesbm.errors import InputError
from bayesbm.numerics import Array
from bayesbm.principles.premium_rule import PremiumRule
from bayesbm.progress import tracked
from bayesbm.scales.design import Design, Settled
from bayesbm.scales.risk_nodes import Mix
from bayesbm.sensitivity.distortions import calibrate, has_no_spread

_SOLVED_DRAWS = 200
_SOLVED_NODES = 200_000
_DESIGNING = "Designing the scale for each draw"


@dataclass
class ScaleDraws:
    """The class shares, the redesigned scale and the financial balance under each draw.

    `balance` is the chosen scale's income divided by the claims. `shares` and `scales` are shaped
    (draw, class). `scales` and `mean_rates` may cover a subset of the draws.
    """

    shares: Array
    scales: Array
    balance: Array
    mean_rates: Array
    notes: list[str]


def scale_draws(design: Design, settled: Settled) -> ScaleDraws:
    population, chosen = settled.population, settled.scale
    if design.method == "goal":
        # The kinks of the goal's loss need a fine grid, but the ends of an interval do not.
        population = design.population(population.bands)
        population = population if population.is_banded else population.finer() or population
    # The premiums are set at the estimated a priori rates, whichever draw is true.
    charged_rates = np.array([band.rates[0] for band in population.bands])
    by_batch = []
    for mix, laws in population.draws():
        weights, income = mix.weighted(design.power), charged_rates[mix.band] * (laws @ chosen)
        free = design.unconstrained(weights @ laws, (weights * mix.fair) @ laws)
        balance = mix.mean_of(income) / mix.mean_of(mix.risks)
        by_batch.append((mix.tariff @ laws, free, balance, mix.mean_of(mix.rates)))
    shares, scales, balance, mean_rates = map(np.concatenate, zip(*by_batch, strict=True))
    if design.method == "given" or not population.draw_count:
        return ScaleDraws(shares, np.broadcast_to(chosen, shares.shape), balance, mean_rates, [])
    if design.method != "goal" and design.is_allowed(scales, shares).all():
        return ScaleDraws(shares, scales, balance, mean_rates, [])
    most = int(np.clip(_SOLVED_NODES // len(laws), 40, _SOLVED_DRAWS))
    singly = [
        (batch.take(draw), laws)
        for batch, laws in population.draws(most)
        for draw in range(len(batch.policies))
    ]
    scales = np.array([_solved(design, *draw) for draw in tracked(singly, _DESIGNING)])
    mean_rates = np.array([mix.mean_rate for mix, _ in singly])
    return ScaleDraws(shares, scales, balance, mean_rates, _notes_on_solving(scales))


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
            cases["lower end of the band"] = population.mix(concave).policies
            cases["upper end of the band"] = population.mix(convex).policies
            notes.append(
                f"The band's ends move the collective premium by {tolerance}; the scale stays as "
                "it is."
            )
    except InputError as error:
        notes.append(f"There is no balance under the distorted band. {error}")
    frame = pd.DataFrame(
        {"prior": name, "income": weights @ paid, "claims": weights @ population.estimate.risks}
        for name, weights in cases.items()
    )
    frame["premium_to_claims"] = frame["income"] / frame["claims"]
    frame.loc[0, ["lower", "upper"]] = ends
    return frame, notes
