"""Panels with a known truth, drawn without the product's own code. The tests use them too."""

from dataclasses import dataclass, field

import numpy as np
import pandas as pd

FIRST_YEAR, FACTORS = 2015, "zone,car"
ZONES, CARS = np.array(list("abcde")), np.array(list("wxyz"))


@dataclass
class Truth:
    policies: int = 4000
    years: int = 5
    rate: float = 0.3
    shape: float = 1.2
    ageing: float = 1.0
    # The log level of each year, and the log effect of each zone (down) with each car.
    levels: np.ndarray | None = None
    pairs: np.ndarray = field(default_factory=lambda: np.zeros((len(ZONES), len(CARS))))
    # How far the log rate bends over the ages, and how it follows the log exposure.
    bend: float = 0.0
    power: float = 1.0
    # The share of rows that are missing.
    gaps: float = 0.1
    # The share who leave after a year with a claim.
    lapses: float = 0.0

    def draw(self, seed: int) -> pd.DataFrame:
        """By the recursion of Ahn, Jeong, Lu and Wüthrich, in its shape a and its rate b."""
        rng, size, frames = np.random.default_rng(seed), self.policies, []
        zone, car = rng.integers(0, len(ZONES), size), rng.integers(0, len(CARS), size)
        age = rng.integers(18, 78, size)
        a, b = np.full((2, size), self.shape)
        stays = np.ones(size, bool)
        for year in range(self.years):
            car = np.where(rng.random(size) < 0.1, rng.integers(0, len(CARS), size), car)
            level = 0 if self.levels is None else self.levels[year]
            effects = 0.15 * zone - 0.1 * car + self.pairs[zone, car]
            rate = self.rate * np.exp(level + effects + self.bend * ((age - 48) / 30) ** 2)
            exposure = rng.choice([0.2, 0.6, 1, 1, 1], size) * (rng.random(size) >= self.gaps)
            exposure *= stays
            expected = rate * exposure**self.power
            claims = rng.poisson(expected * rng.gamma(a, 1 / b))
            if self.lapses:
                stays &= (claims == 0) | (rng.random(size) >= self.lapses)
            a, b = a + claims, b + expected
            mean = self.ageing * a / b + 1 - self.ageing
            b = b * self.shape / (self.ageing**2 * self.shape + (1 - self.ageing**2) * b)
            a = mean * b
            columns = {"policy": np.arange(size), "year": FIRST_YEAR + year, "zone": ZONES[zone]}
            columns |= {"car": CARS[car], "age": age, "exposure": exposure, "claims": claims}
            frames.append(pd.DataFrame(columns)[exposure > 0])
        return pd.concat(frames).sort_values(["policy", "year"], ignore_index=True)
