"""For each check of a verdict, a book and a study that fail it."""

import faulty
import numpy as np
import pandas as pd
from conftest import costed_book

import bayesbm as bm
from benchmarks.panels import Truth

ZONES = 'factors = "zone,car"'


def write_study(folder, rows, data="", fit="", steps="", families="poisson-gamma", method="ml"):
    rows.to_csv(folder / "book.csv", index=False)
    (folder / "study.toml").write_text(
        f'[data]\nfile = "book.csv"\n{data}\n[fit]\nfamilies = "{families}"\nmethod = "{method}"\n'
        f"draws = 50\n{fit}\n[[table]]\n{steps}"
    )
    return folder / "study.toml"


def run(folder, rows, **how):
    return bm.run(write_study(folder, rows, **how), folder / "out")


def changed(rows, column, where, value):
    return rows.assign(**{column: rows[column].mask(where(rows), value(rows[column]))})


def panel(**truth):
    return Truth(**truth).draw(1)


def counts(law, policies=20_000, years=3):
    return bm.simulate(law, policies, years).drop(columns="risk")


def with_true_premiums():
    rows = bm.simulate("poisson-gamma:shape=1,rate=3", 4000, 3)
    return rows.assign(known=rows["risk"] + 1e-3).drop(columns="risk")


def one_huge_loss():
    rows = costed_book(years=1, policies=5000)[0]
    rows.loc[rows["claims"].eq(1).idxmax(), "amount"] = 1e6
    return rows


def with_sizes_reversed():
    rows = costed_book(dear=4)[0]
    is_last = rows["year"] == 2023
    return rows.assign(amount=rows["amount"] * np.where(rows["zone"] == "a", 4, 0.25) ** is_last)


def cells():
    rng = np.random.default_rng(1)
    years = rng.uniform(200, 900, 60)
    return pd.DataFrame({"insured": years, "claims": rng.poisson(years * rng.gamma(4, 0.03, 60))})


BACKTEST, PAPERS = "[backtest]\n", 'size_family = "exponential-invgamma"'
# The status, words that the failure must hold, the book, and how it is run.
FAULTS = {
    "reconciliation": (
        *("care", "--drop-invalid"),
        lambda: changed(panel(), "exposure", lambda r: r["policy"] < 200, lambda v: -v),
        {"data": "drop_invalid = true"},
    ),
    "reading": (
        *("care", "look alike"),
        lambda: changed(panel(), "zone", lambda r: r["policy"] < 2000, lambda v: v.str.upper()),
        {"data": ZONES},
    ),
    "single policies": ("stop", "--policy", cells, {"data": 'exposure = "insured"'}),
    "convergence": ("stop", "--draws", lambda: panel(policies=500), {"method": "nuts"}),
    "differences": (
        "stop",
        "more years",
        lambda: counts("poisson:mean=0.2").query("claims < 3"),
        {},
    ),
    "claim counts": (
        *("care", "claim count of"),
        lambda: changed(panel(years=1), "claims", lambda r: r["claims"] == 1, lambda v: 2 * v),
        {},
    ),
    "total claims": (
        *("care", "--prior"),
        lambda: panel(years=1),
        {"fit": 'priors = { mean = "lognormal:-0.5,0.002" }', "method": "laplace"},
    ),
    "factor age": (
        *("care", "at age <2.*--smooth age"),
        lambda: panel(bend=0.9),
        {"data": 'factors = "age"'},
    ),
    "period": (
        *("care", r"in 2017.*--families poisson-gamma\+trend"),
        lambda: panel(levels=np.array([0, 0, 0.3, 0, 0])),
        {},
    ),
    "new policies": ("care", r"first year.*\+\d\d%", lambda: faulty.with_turnover(1.5), {}),
    "exposure": ("care", "years insured are <0.25.*--exposure", lambda: panel(power=0.6), {}),
    "persistence after claims": (
        *("care", r"after a year with.*poisson-gamma\+ageing"),
        lambda: panel(policies=10_000, rate=0.5, ageing=0.01),
        {},
    ),
    "persistence by lag": (
        *("care", r"within a year.*poisson-gamma\+ageing"),
        lambda: panel(policies=10_000, ageing=0.6),
        {},
    ),
    "total cost": ("stop", "--size-family", one_huge_loss, {"fit": PAPERS}),
    "largest relativities": ("stop", "--size-family gamma", one_huge_loss, {"fit": PAPERS}),
    "largest loss": ("care", "from wider data", one_huge_loss, {}),
    "cost by factor": (
        *("care", "zone=b.*--size-family"),
        lambda: costed_book(dear=1.6)[0],
        {"data": 'factors = "zone"', "fit": 'size_family = "gamma+flat"'},
    ),
    "size and number of claims": (
        *("care", "--threshold"),
        lambda: changed(costed_book()[0], "amount", lambda r: r["claims"] > 1, lambda v: 1.4 * v),
        {},
    ),
    "size distribution": (
        *("care", "--size-family"),
        lambda: costed_book(law="lognormal")[0],
        {
            "fit": 'size_family = "gamma"\nlarge_loss = "none"',
            "steps": 'severity = "fit"\nseverity_principle = "sd:0.1"',
        },
    ),
    "prediction": (
        *("care", 'worse than the present premiums in "known".*--tariff'),
        with_true_premiums,
        {"steps": f'{BACKTEST}present = "known"'},
    ),
    "level": (
        *("care", "above the forecast in 2019.*--next-level"),
        lambda: panel(levels=np.array([0, 0, 0, 0, 0.3])),
        {"steps": BACKTEST},
    ),
    "cost prediction": (
        *("care", r"gamma\+flat"),
        with_sizes_reversed,
        {"data": 'factors = "zone"', "steps": BACKTEST},
    ),
    "mean claim by year": (
        *("care", r"--inflation 1\d\.\d% --money-year 2025"),
        lambda: faulty.inflation(policies=3000),
        {},
    ),
    "cost level": (
        *("care", "above the forecast in 2024"),
        lambda: faulty.inflation(policies=3000),
        {"steps": BACKTEST},
    ),
    "years reported": ("care", "--reported all", lambda: faulty.unreported(policies=10_000), {}),
    "years paid": ("care", "--paid 2024=", lambda: faulty.unpaid(policies=3000), {}),
    "unused columns": ("care", "--exclude use", lambda: faulty.taxis(3000), {}),
    "factor postcode": (
        *("care", "worse than leaving it out"),
        lambda: faulty.noise_postcode(policies=5000),
        {"data": 'factors = "postcode"'},
    ),
    "pairs of factors": (
        *("care", r"age=young and car=sports.*\+pairs"),
        lambda: faulty.young_in_sports_cars(frequency=2.5),
        {"data": 'factors = "age,car"'},
    ),
    "cost by pairs of factors": (
        *("care", "age=young and car=sports.*--factors age:car"),
        lambda: faulty.young_in_sports_cars(size=2),
        {"data": 'factors = "age,car"'},
    ),
    "factors by year": (
        *("care", r"of use=taxi has a trend that puts next year's \+"),
        lambda: faulty.taxis_that_change(frequency=1.2 ** np.arange(5)),
        {"data": 'factors = "use"'},
    ),
    "cost by factor and year": (
        *("care", "of use=taxi in 2024 was −"),
        lambda: faulty.taxis_that_change(size=np.array([1, 1, 1, 1, 0.6])),
        {"data": 'factors = "use"'},
    ),
    "both trends": (
        *("care", "in the number of claims.*--inflation"),
        lambda: faulty.panel(rate=0.5, frequency=1.012 ** np.arange(5), size=1.012 ** np.arange(5)),
        {},
    ),
    "factor zone:make": (
        *("care", "worse than its factors apart.*--factors zone,make"),
        faulty.crossed_noise,
        {"data": 'factors = "zone:make"'},
    ),
    "reporting a claim": (
        *("care", "lower than it would be with no claims"),
        lambda: costed_book(spread=1.3)[0],
        {},
    ),
    "table": ("care", "--collective", panel, {"steps": 'collective = "esscher:3.5"'}),
    "family": (
        *("care", "--families poisson-"),
        lambda: counts("poisson-lognormal:mean=0.3,dispersion=4"),
        {},
    ),
    "renewal income": (
        *("care", "--rebase balanced"),
        lambda: panel(years=1).assign(bm=0),
        {"steps": '[[renew]]\nrules = "belgium"\nclass = "bm"'},
    ),
}
