"""The options of fits and of backtests."""

from bayesbm.study.settings.setting import Label, Names, Setting, group

_SAMPLER = Setting(
    str,
    "Chooses the implementation of NUTS: native (the default), or pymc, which samples the PyMC "
    "model on all the data. It is slower, as it compiles that model first.",
    "pymc",
)
SAMPLING = group(
    "Fitting",
    method=Setting(
        str,
        "Fits by nuts, laplace, ml or moments. By default fit samples by NUTS, run compares by "
        "Laplace and samples the winner, and compare samples unless there are factors.",
        "ml",
    ),
    sampler=_SAMPLER,
    seed=Setting(
        int,
        "Seeds all randomness, so that a run repeats (default 1).",
        "7",
    ),
    draws=Setting(
        int,
        "Sets the number of draws in each chain (default 1,000).",
        "2000",
    ),
    chains=Setting(
        int,
        "Sets the number of chains (default 4).",
        "2",
    ),
    priors=Setting(
        dict[str, str],
        "Gives a parameter its hyperprior: lognormal:mu,sigma, gamma:shape,rate, "
        "exponential:rate, halfnormal:sigma, or normal:mu,sigma for what has a sign. Names in "
        'the size model begin with "severity_".',
        "dispersion=gamma:2,2",
        repeated="prior",
    ),
)
FAMILIES = group(
    "Fitting",
    families=Setting(
        Names,
        "Names the models to compare, in place of the usual ones. They are then taken as they "
        "are, unless --parts is given too.",
        "poisson-gamma,poisson-ig",
    ),
    parts=Setting(
        Names,
        "Names those of trend, pairs and ageing to try on the best family, or none. By default "
        "all are tried, and each is kept if it predicts better.",
        "trend,ageing",
    ),
)
EXCLUDE = group(
    "Rating factors",
    exclude=Setting(
        Names,
        "Names the columns that are left out on purpose. They are not screened, and the verdict "
        "records them.",
        "sex,nationality",
    ),
)
NEXT_LEVEL = group(
    "Fitting",
    next_level=Setting(
        float | str,
        "Sets next year's claim frequency against the last year's, for a model with +trend.",
        "+5%",
    ),
)
COSTS = group(
    "Claim costs",
    size_family=Setting(
        str,
        "Chooses the model of claim sizes: gamma or lognormal, with +lasting or +flat; or "
        "exponential-invgamma, which a prior for severity_dispersion also asks for. By default "
        "(auto) the data choose.",
        "gamma+flat",
    ),
    large_loss=Setting(
        float | str,
        'Caps each claim at this amount, and spreads the excess over the book; "none" sets no '
        "cap. By default (auto) the data choose one, except for a size family that is fitted "
        "alone.",
        "50000",
    ),
    deductible=Setting(
        float,
        "Takes this off each claim, where the amounts are the whole losses.",
        "500",
    ),
    threshold=Setting(
        float,
        "Gives the amount below which no claim is reported.",
        "200",
    ),
    inflation=Setting(
        float | str,
        "Brings all amounts to one year's money at this yearly rate.",
        "3%",
    ),
    money_year=Setting(
        int,
        "Chooses that year (default: the last of the data).",
        "2025",
    ),
)
FIT_SEVERITY = (
    group(
        "Claim costs",
        severity=Setting(
            bool,
            "Fits claim sizes too, or not. It is on in run when there are amounts, and in fit "
            "with --amount, --paid or another option of this group.",
            "no",
        ),
    )
    | COSTS
)
_HELD_OUT = group(
    "The backtest",
    holdout=Setting(
        Label,
        "Chooses the period to predict from those before it (default: the last, or with dates the "
        "last year).",
        "2023",
    ),
    present=Setting(
        str,
        "Names a column with each row's yearly premium under the tariff in force, for the model "
        "to beat. Money is compared with the cost, and a frequency with the claims.",
        "premium",
    ),
    rolling=Setting(
        int,
        "Predicts this many periods up to the holdout, each from those before it (default 1).",
        "3",
    ),
    method=Setting(
        str,
        "Fits the models by ml (the default), laplace, nuts or moments.",
        "laplace",
    ),
    sampler=_SAMPLER,
    severity=Setting(
        bool,
        "Scores the cost too, or not. It is on when there are amounts.",
        "no",
    ),
)
BACKTEST = _HELD_OUT | FAMILIES | COSTS
