"""Small books with one fault each, drawn without the product's own code."""

import numpy as np
import pandas as pd

import bayesbm as bm

POLICIES = 20_000


def panel(rate=0.15, years=5, frequency=1.0, size=1.0, policies=POLICIES, seed=1):
    """A Poisson-gamma book from 2020 with a mean claim of 1,000.

    `rate` may be by policy, and `frequency` and `size` by year.
    """
    rng = np.random.default_rng(seed)
    risk = rng.gamma(1.5, 1 / 1.5, policies) * rate
    claims = rng.poisson(risk[:, None] * np.ones(years) * frequency)
    return pd.DataFrame(
        {
            "policy": np.repeat(np.arange(policies), years),
            "year": np.tile(2020 + np.arange(years), policies),
            "claims": claims.ravel(),
            "amount": rng.gamma(2 * claims, 500 * np.ones(years) * size).round(2).ravel(),
        }
    )


def counts(**truth):
    return panel(**truth).drop(columns="amount")


def inflation(**truth):
    return panel(size=1.15 ** np.arange(5), **truth)


def unpaid(**truth):
    return panel(size=np.array([1, 1, 1, 1, 0.6]), **truth)


def unreported(**truth):
    return counts(frequency=np.array([1, 0.97, 0.92, 0.86, 0.79]), **truth)


def taxis(policies=POLICIES):
    use = np.where(np.arange(policies) % 5, "private", "taxi")
    rows = counts(rate=np.where(use == "taxi", 0.45, 0.15), policies=policies)
    return rows.assign(use=use[rows["policy"]])


def noise_postcode(**truth):
    rows = counts(**truth)
    return rows.assign(postcode="P" + (rows["policy"] % 250).astype(str))


def young_in_sports_cars(frequency=1.0, size=1.0, policies=6000):
    """Neither factor matters alone."""
    is_young, is_sports = np.arange(policies) % 3 == 0, np.arange(policies) % 4 == 0
    both = is_young & is_sports
    rows = panel(rate=0.2 * np.where(both, frequency, 1), years=3, policies=policies)
    policy = rows["policy"]
    return rows.assign(
        age=np.where(is_young, "young", "old")[policy],
        car=np.where(is_sports, "sports", "saloon")[policy],
        amount=rows["amount"] * np.where(both, size, 1)[policy],
    )


def taxis_that_change(**truth):
    taxis = panel(policies=1500, seed=2, **truth)
    taxis = taxis.assign(use="taxi", policy=taxis["policy"] + POLICIES)
    return pd.concat([panel(policies=6000).assign(use="private"), taxis])


def crossed_noise(policies=9000):
    """Both factors matter, and their interaction does not."""
    zone, make = np.arange(policies) % 15, np.arange(policies) // 15 % 15
    rows = counts(rate=0.1 * np.exp(0.1 * zone - 0.1 * make), policies=policies)
    return rows.assign(
        zone=np.char.add("Z", zone.astype(str))[rows["policy"]],
        make=np.char.add("M", make.astype(str))[rows["policy"]],
    )


def ended_by_claims(share=0.3, rate=0.15, years=4, policies=POLICIES, seed=1, step=0.0):
    """So many of the claims end the policy: on that day, or at the next multiple of `step`."""
    rng = np.random.default_rng([seed, 2])
    rows = counts(rate=rate, years=years, policies=policies, seed=seed)
    row = np.repeat(rows.index, rows["claims"])
    day, ends = rng.random(len(row)), rng.random(len(row)) < share
    exposure = np.ones(len(rows))
    np.minimum.at(exposure, row[ends], np.ceil(day[ends] / step) * step if step else day[ends])
    is_ended = pd.Series(np.isin(rows.index, row[ends]))
    rows["claims"] = np.bincount(row, day <= exposure[row], len(rows)).astype(int)
    rows["exposure"] = exposure.round(4).clip(0.003)
    return rows[is_ended.groupby(rows["policy"]).cumsum() == is_ended]


def with_turnover(first_year, policies=8000):
    """A fifth of the book is new each year. Claimants leave twice as often as the others."""
    rng, years = np.random.default_rng(1), []
    risks, policy = rng.gamma(2, 0.5, 2 * policies), np.arange(policies)
    is_new = rng.random(policies) < 0.2
    for year in range(2020, 2024):
        claims = rng.poisson(0.2 * risks[policy] * np.where(is_new, first_year, 1))
        years.append(pd.DataFrame({"policy": policy, "year": year, "claims": claims}))
        stay = policy[rng.random(len(policy)) > np.where(claims, 0.34, 0.17)]
        policy = np.r_[stay, policy.max() + 1 + np.arange(policies // 5)]
        is_new = np.arange(len(policy)) >= len(stay)
    return pd.concat(years, ignore_index=True)


def quick_run(folder, rows, **options):
    rows.to_csv(folder / "book.csv", index=False)
    settings = {"method": "ml", "draws": 50, "families": ["poisson-gamma"], "max_years": 2}
    return bm.run(folder / "book.csv", folder / "out", **settings | options)


def quick_fit(rows, family="poisson-gamma", **options):
    costs = {name: options.pop(name) for name in ("inflation", "size_family") if name in options}
    portfolio = bm.read_portfolio(rows, **options)
    has_amounts = "amount" in portfolio.origin["roles"]
    return bm.fit(portfolio, family, method="ml", draws=50, severity=has_amounts, **costs)


def details(result):
    return result.frame.set_index("check")["detail"]
