import io
import os
import shutil
from dataclasses import dataclass
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from hypothesis import HealthCheck, settings
from scipy import special

import bayesbm as bm
from bayesbm.cli import main
from bayesbm.cli.garbage import few_full_collections
from bayesbm.families import FAMILIES
from bayesbm.families.mixture import PoissonMixture
from bayesbm.fitting.density import PosteriorDensity
from bayesbm.model.assembly import response_named
from bayesbm.model.terms.planning import RatingPlan
from bayesbm.portfolio.formats import text

settings.register_profile(
    "seeded",
    derandomize=True,
    deadline=None,
    max_examples=20,
    database=None,
    suppress_health_check=list(HealthCheck),
)
settings.load_profile("seeded")

ROOT = Path(__file__).parent.parent
PORTFOLIO_1 = ROOT / "data" / "portfolio-1.csv"
GAMMA = "poisson-gamma:shape=2,rate=8"
SIZES = "exponential-invgamma:shape=4,scale=3000"


def cell(result, years, claims):
    frame = result.to_frame()
    return frame[(frame["years"] == years) & (frame["claims"] == claims)].iloc[0]


def write(folder, content, name="file.csv"):
    (folder / name).write_bytes(content if isinstance(content, bytes) else content.encode())
    return folder / name


def table(rows):
    """A DataFrame of text cells, from rows that are separated by spaces."""
    return pd.read_csv(io.StringIO(rows.replace(" ", "\n")), dtype=str, keep_default_na=False)


def describe(portfolio):
    """All that a portfolio holds of the data, in a form that can be compared."""
    records = portfolio.records
    parts = (portfolio.histories, portfolio.parts, portfolio.segments, portfolio.amounts)
    found = [None if part is None else part.round(7).to_numpy().tolist() for part in parts]
    rows = records.periods.round(7).assign(
        period=records.periods["period"].rank(method="dense"),
        policies=records.policies["policies"].to_numpy()[records.periods["record"]],
    )
    by_record = rows.drop(columns=["record", "event"]).groupby(rows["record"])
    return [*found, sorted(own.to_numpy().tolist() for _, own in by_record)]


def unfitted(portfolio, family, priors=None):
    """The posterior density of a model, before anything is learnt."""
    response = response_named(family, RatingPlan(portfolio)).with_priors(priors or {})
    return PosteriorDensity(response, portfolio)


def totals(portfolio):
    return portfolio.policies, round(portfolio.exposure, 6), portfolio.claims


@pytest.fixture(scope="session", autouse=True)
def quick_collections():
    with few_full_collections():
        yield


@pytest.fixture(params=["one block", "many blocks"])
def any_size(request, monkeypatch):
    """Text is read as a small file is, and then in blocks of a few lines as a large one is."""
    if request.param == "many blocks":
        monkeypatch.setattr(text, "_BLOCK_CHARACTERS", 40)


@dataclass
class Outcome:
    code: int
    out: str
    err: str

    @property
    def frame(self):
        assert self.code == 0, self.err
        return pd.read_csv(io.StringIO(self.out))


@pytest.fixture
def cli(capsys):
    def call(*arguments):
        with pytest.raises(SystemExit) as stop:
            main([str(argument) for argument in arguments])
        return Outcome(stop.value.code, *capsys.readouterr())

    return call


@pytest.fixture(scope="session")
def real_data():
    folder = os.environ.get("BAYESBM_REAL_DATA")
    if not folder:
        pytest.skip("BAYESBM_REAL_DATA does not name the folder of real portfolios")
    return Path(folder)


@pytest.fixture(scope="module")
def browser():
    names = ("chromium", "chromium-browser", "google-chrome")
    if not (path := next(filter(None, map(shutil.which, names)), None)):
        pytest.skip("Chromium is not on the PATH")
    from playwright.sync_api import sync_playwright

    with sync_playwright() as playwright:
        yield playwright.chromium.launch(
            executable_path=path, args=["--disable-background-networking"]
        )


@pytest.fixture(scope="session")
def quick_fit():
    return bm.fit(PORTFOLIO_1, "poisson-gamma", method="laplace", draws=250)


@pytest.fixture(scope="session")
def book():
    """3,000 policies over up to four years, with gaps, part years and a factor that changes."""
    rng, policies = np.random.default_rng(7), 3000
    frame = pd.DataFrame(
        {
            "policy": np.repeat([f"{number:06d}" for number in range(policies)], 4),
            "year": np.tile([2019, 2020, 2021, 2022], policies),
            "region": np.repeat(rng.choice(["east", "north", "west"], policies), 4),
            "car": rng.choice(["large", "small"], 4 * policies),
            "exposure": rng.choice([0.25, 0.5, 1.0, 1.0], 4 * policies),
        }
    )
    rate = 0.4 * frame["region"].map({"east": 1, "north": 1.6, "west": 0.6})
    frame["rate"] = rate * np.where(frame["car"] == "small", 0.8, 1)
    risk = np.repeat(rng.gamma(1.5, 1 / 1.5, policies), 4)
    frame["claims"] = rng.poisson(risk * frame["rate"] * frame["exposure"])
    size = np.repeat(3000 / rng.gamma(4, 1, policies), 4)
    frame["amount"] = rng.gamma(frame["claims"], size).round(2)
    return frame[rng.random(len(frame)) < 0.9].reset_index(drop=True)


@pytest.fixture(scope="session")
def book_fit(book):
    portfolio = bm.read_portfolio(book, factors="region,car")
    return bm.fit(
        portfolio, method="ml", draws=100, severity=True, size_family="exponential-invgamma"
    )


@pytest.fixture
def uncompiled():
    """PyTensor runs its graphs in Python, which for a few evaluations is far sooner done."""
    import pytensor

    with pytensor.config.change_flags(mode="FAST_COMPILE", cxx=""):
        yield


@pytest.fixture
def own_gamma():
    """A family as the manual of release 1.0.0 has users write one: without any graph."""

    @dataclass(eq=False)
    class OwnGamma(PoissonMixture):
        mean: float
        dispersion: float
        name = "own-gamma"
        title = "Own gamma"

        def log_kernel(self, history):
            shape, k = 1 / self.dispersion, history.claims
            rate = shape / self.mean
            rising = special.gammaln(shape + k) - special.gammaln(shape)
            return rising + shape * np.log(rate) - (shape + k) * np.log(rate + history.years)

        def sample(self, rng, size):
            return rng.gamma(1 / float(self.dispersion), float(self.mean * self.dispersion), size)

    yield OwnGamma
    del FAMILIES["own-gamma"]


def costed_book(seed=1, law="gamma", spread=0.0, policies=3000, years=4, rate=0.4, dear=1.0):
    """A panel, its listing of claims, and each policy's true mean claim.

    The log of that mean has the standard deviation `spread`, and zone b's is `dear` times a's.
    """
    rng = np.random.default_rng(seed)
    is_b = np.arange(policies) % 2
    means = 1000 * rng.lognormal(-(spread**2) / 2, spread, policies) * np.where(is_b, dear, 1)
    rows = pd.DataFrame(
        {
            "policy": np.arange(policies).repeat(years),
            "year": np.tile(2020 + np.arange(years), policies),
            "zone": np.array(["a", "b"])[is_b].repeat(years),
            "claims": rng.poisson(rate * rng.gamma(1.5, 1 / 1.5, policies).repeat(years)),
        }
    )
    listing = rows.loc[rows.index.repeat(rows["claims"]), ["policy", "year"]]
    noise = {
        "gamma": lambda: rng.gamma(2, 0.5, len(listing)),
        "lognormal": lambda: rng.lognormal(-1.125, 1.5, len(listing)),
        "pareto": lambda: rng.pareto(1.5, len(listing)) / 2,
    }
    listing["amount"] = noise[law]() * means[listing["policy"]]
    rows["amount"] = listing.groupby(level=0)["amount"].sum().reindex(rows.index, fill_value=0)
    return rows, listing.reset_index(drop=True), means


def quick_costs(rows, factors=(), claims_file=None, **options):
    portfolio = bm.read_portfolio(rows, factors=factors, claims_file=claims_file)
    return bm.fit(portfolio, **{"method": "ml", "draws": 50, "severity": True, **options})


def claim_prices(fit, rows, **options):
    """Each policy's premium in money over its premium in claims."""
    money = bm.price(fit, rows, **options).frame["premium"]
    return (money / bm.price(fit, rows, severity=False, **options).frame["premium"]).to_numpy()
