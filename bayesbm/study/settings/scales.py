"""The options of class scales, and of the search for rules."""

from bayesbm.study.settings.setting import Label, Setting, group, pick
from bayesbm.study.settings.tables import COMMON

_RULES = group(
    "The rules",
    classes=Setting(
        int,
        "Sets the number of classes of a short form.",
        "9",
    ),
    sheet=Setting(
        str,
        "Names the sheet of a workbook of rules.",
        "Rules",
    ),
    entry=Setting(
        Label,
        "Sets the class of a new policy. By default it is the marked one, or else the one whose "
        "premium is 100, the reference class or the middle one.",
        "5",
    ),
    kinds=Setting(
        str | dict[str, float],
        "Gives the share of claims that are of each kind that the rules know.",
        "shared=0.2",
    ),
    premiums=Setting(
        str,
        "Names a file of class and relativity, to use in place of the rules' own premiums.",
        "scale.csv",
    ),
)
_AIM = group(
    "The aim of a scale",
    method=Setting(
        str,
        "Sets the premiums by bayes (the default), linear or goal, or takes those that are given.",
        "linear",
    ),
    horizon=Setting(
        int,
        "Aims at this many years, that of entry included, and not at the long run.",
        "10",
    ),
    lapse=Setting(
        float,
        "Lets this share of the policies leave in each of those years.",
        "0.1",
    ),
    criterion=Setting(
        str,
        "Weights errors by the a priori rate (rate, the default), not at all (norberg), or by its "
        "square (squared-rate).",
        "norberg",
    ),
    rates=Setting(
        str,
        "Names a file of a priori rates and their weights, for whom the scale is designed.",
        "rates.csv",
    ),
    over=Setting(
        float | str,
        "Weighs overcharging under the goal method. 0:1,0.5:3 is 1, and 3 from frequency 0.5 on.",
        "2",
    ),
    under=Setting(
        float | str,
        "Weighs undercharging, in the same way.",
        "0:1,0.5:3",
    ),
)
_SHAPE = group(
    "Constraints on a scale",
    balance=Setting(
        str,
        "Makes the income equal to the expected claims, at-least those, or leaves it free (none). "
        "The default is equal under the rate criterion, and otherwise none.",
        "at-least",
    ),
    monotone=Setting(
        bool,
        "Keeps a worse class from costing less. It is on under the goal method.",
    ),
    min_step=Setting(
        float,
        "Sets the least ratio of a class to the next better one.",
        "1.05",
    ),
    max_step=Setting(
        float,
        "Sets the greatest such ratio.",
        "1.3",
    ),
    min_difference=Setting(
        float,
        "Sets the least step between classes, in points of relativity.",
        "5",
    ),
    max_difference=Setting(
        float,
        "Sets the greatest such step.",
        "25",
    ),
    floor=Setting(
        float,
        "Sets the least ratio of any class to the reference class, or without one to the book's "
        "mean.",
        "0.6",
    ),
    cap=Setting(
        float,
        "Sets the greatest such ratio.",
        "2.5",
    ),
    min_spread=Setting(
        float,
        "Sets the least ratio of the worst class to the best.",
        "2",
    ),
    max_spread=Setting(
        float,
        "Sets the greatest ratio of the worst class to the best.",
        "4",
    ),
    reference_class=Setting(
        Label,
        'Names the class that the floor and the cap refer to, or "middle".',
        "middle",
    ),
    constraints=Setting(
        list[str],
        "Adds any linear constraint, in points of relativity.",
        "P[5]-P[1]<=120",
        repeated="constraint",
    ),
)
_SHOWN = group(
    "What is shown of a scale",
    severity=Setting(
        str,
        "Gives retentions in money, with this model of claim sizes.",
        "fit.nc",
    ),
    interest=Setting(
        float,
        "Sets the interest rate for retentions (default 0.03).",
        "0.05",
    ),
    years=Setting(
        int,
        "Sets how many years of shares and drift to show (default 30).",
        "10",
    ),
    tolerance=Setting(
        float | str,
        "Sets how far the distorted band around the scale moves the collective premium (default "
        "5%).",
        "10%",
    ),
)
SCALE = _RULES | _AIM | _SHAPE | _SHOWN | pick(COMMON, "level", "segment")
SEARCH = (
    group(
        "The search",
        rules=Setting(
            str,
            "Names the present rules, to show beside those that are found. --kinds and --premiums "
            "are of these.",
            "belgium",
        ),
        method=Setting(
            str,
            "Sets the premiums of each set of rules by bayes (the default) or linear.",
            "linear",
        ),
        max_claims=Setting(
            int,
            "Sets the most claims in a year that the rules tell apart (default 3, and all for "
            "fixed steps).",
            "2",
        ),
        effort=Setting(
            float,
            "Multiplies the work of the search (default 1).",
            "5",
        ),
        seed=Setting(
            int,
            "Seeds its heuristic (default 1).",
            "7",
        ),
    )
    | pick(SCALE, "entry", "kinds", "premiums", "horizon", "lapse", "criterion", "rates")
    | _SHAPE
    | pick(COMMON, "segment", "level")
)
