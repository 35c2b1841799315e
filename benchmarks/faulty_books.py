"""Books with a known next year and chosen faults, drawn without the product's own code."""

from dataclasses import dataclass

import numpy as np
import pandas as pd

# These make the premiums wrong unless they are noticed.
FAULTS = ("inflation", "late reporting", "late payment", "missing factor", "useless factor")
# These are found in any real book, and a right model must survive them.
FEATURES = ("lapses after claims", "claims end the cover", "part years", "large losses")
LAST_YEAR = 2024
_ZONES, _CARS = np.array([0.8, 1.0, 1.1, 1.35]), np.array([0.85, 1.0, 1.3])


@dataclass(frozen=True)
class Book:
    rows: pd.DataFrame
    # Next year's expected cost of the policies with cover in the last year, at their true risks.
    true_cost: float
    # The options of a user who does not know of the faults, and of one who does.
    options: dict[str, object]
    informed_options: dict[str, object]
    # The size of each fault, in words.
    description: str


def draw_book(seed: int, traits: tuple[str, ...], policies: int = 20_000) -> Book:
    rng = np.random.default_rng([seed, 24])
    years = np.arange(LAST_YEAR - rng.integers(2, 5), LAST_YEAR + 1)
    age = LAST_YEAR - years
    zone, car = rng.integers(0, len(_ZONES), policies), rng.integers(0, len(_CARS), policies)
    is_taxi = rng.random(policies) < rng.uniform(0.05, 0.3)
    shape, sigma = rng.uniform(1, 2.5), rng.uniform(0.6, 1.2)

    def size_of(trait: str, low: float, high: float) -> float:
        return rng.uniform(low, high) * (trait in traits)

    inflation, taxi_loading = size_of("inflation", 0.01, 0.15), size_of("missing factor", 0.3, 2)
    reported = 1 - size_of("late reporting", 0.03, 0.3) * rng.uniform(0.1, 0.6) ** age
    paid = 1 - size_of("late payment", 0.05, 0.4) * rng.uniform(0.1, 0.6) ** age
    lapse, ending = size_of(FEATURES[0], 0.1, 0.5), size_of(FEATURES[1], 0.05, 0.3)
    large_share, large_mean = size_of("large losses", 0.001, 0.005), 60_000
    frequency = rng.uniform(0.1, 0.2) * _ZONES[zone] * _CARS[car] * (1 + taxi_loading * is_taxi)
    frequency *= rng.gamma(shape, 1 / shape, policies)
    usual_claim = 1500 * _CARS[car]
    columns = {
        "policy": np.arange(policies),
        "zone": np.array(list("abcd"))[zone],
        "car": np.array(list("xyz"))[car],
        "use": np.where(is_taxi, "taxi", "private"),
        "postcode": np.char.add("P", rng.integers(0, rng.integers(50, 300), policies).astype(str)),
        "value": rng.lognormal(9.5, 0.5, policies).round(-1),
    }
    frames, stays = [], np.ones(policies, bool)
    joins = np.where(rng.random(policies) < 0.25, rng.choice(years, policies), years[0] - 1)
    for position, year in enumerate(years):
        exposure, is_there = np.ones(policies), stays & (joins <= year)
        leaves = rng.random(policies) < 0.04
        if "part years" in traits:
            is_short = leaves | (joins == year)
            exposure[is_short] = rng.integers(10, 366, is_short.sum()) / 365
        owner = np.arange(policies).repeat(rng.poisson(frequency * exposure * is_there))
        day = rng.random(len(owner)) * exposure[owner]
        is_ending = rng.random(len(owner)) < ending
        np.minimum.at(exposure, owner[is_ending], day[is_ending])
        leaves[owner[is_ending]] = True
        owner = owner[(day <= exposure[owner]) & (rng.random(len(owner)) < reported[position])]
        sizes = usual_claim[owner] * rng.lognormal(-(sigma**2) / 2, sigma, len(owner))
        # A Pareto law with the index 2, and so an infinite variance.
        large = large_mean / 2 * (1 + rng.pareto(2, len(owner)))
        sizes = np.where(rng.random(len(owner)) < large_share, large, sizes)
        sizes *= paid[position] / (1 + inflation) ** age[position]
        claims = np.bincount(owner, minlength=policies)
        frame = pd.DataFrame({**columns, "year": year, "exposure": exposure.round(4).clip(0.001)})
        frames.append(
            frame.assign(claims=claims, amount=np.bincount(owner, sizes, policies).round(2))[
                is_there
            ]
        )
        stays &= ~(is_there & (leaves | ((claims > 0) & (rng.random(policies) < lapse))))
    mean_claim = ((1 - large_share) * usual_claim + large_share * large_mean) * (1 + inflation)
    informed: dict[str, object] = {"factors": "zone,car,use" if taxi_loading else "zone,car"}
    informed |= {"inflation": inflation, "money_year": LAST_YEAR + 1} if inflation else {}
    for name, shares in (("reported", reported), ("paid", paid)):
        informed |= (
            {name: dict(zip(map(str, years), shares, strict=True))} if shares[-1] < 1 else {}
        )
    sizes_in_words = {
        "inflation": f"inflation {inflation:.1%}",
        "late reporting": f"last year {reported[-1]:.0%} reported",
        "late payment": f"last year {paid[-1]:.0%} paid",
    }
    return Book(
        pd.concat(frames, ignore_index=True),
        float((frequency * mean_claim)[is_there].sum()),
        {"factors": "zone,car,postcode" if "useless factor" in traits else "zone,car"},
        informed,
        ", ".join([f"{len(years)} years", *(sizes_in_words.get(name, name) for name in traits)]),
    )
