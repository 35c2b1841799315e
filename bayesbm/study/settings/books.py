"""The options of prices, renewals, calculators and groups."""

from bayesbm.study.settings.data import DATA
from bayesbm.study.settings.fitting import NEXT_LEVEL
from bayesbm.study.settings.scales import SCALE
from bayesbm.study.settings.setting import Names, Setting, group, pick
from bayesbm.study.settings.tables import COMMON, SIZE_PRINCIPLES

PRICE = (
    pick(COMMON, "principle", "collective", "level")
    | group(
        "Premiums",
        severity=Setting(
            bool,
            "Prices claim sizes too, if they were fitted (the default), or the frequency alone.",
            "no",
        ),
        intervals=Setting(
            bool,
            "Adds each policy's interval over 500 draws of the fitted parameters.",
        ),
        unseen=Setting(
            str,
            "Says whether a level that the fit has not seen is an error (the default) or is "
            "priced as the base level.",
            "base",
        ),
        lapsed=Setting(
            str,
            "Says whether to keep (the default) or to drop the policies that are no longer in "
            "force.",
            "drop",
        ),
    )
    | SIZE_PRINCIPLES
    | NEXT_LEVEL
)
JUDGE = (
    group(
        "A book with classes",
        fit=Setting(
            str,
            "Names a saved fit, which gives each policy its a priori rate.",
            "fit.nc",
        ),
        columns=Setting(
            Names | dict[str, str],
            'Names the column of a memory or of a kind of claim, or "none".',
            "shared=Split",
            repeated="column",
        ),
    )
    | pick(SCALE, "premiums")
    | pick(PRICE, "level", "unseen")
)
RENEW = (
    JUDGE
    | group(
        "The renewal",
        to=Setting(
            str,
            "Names next year's rules, if they are others.",
            "new-rules.csv",
        ),
        to_premiums=Setting(
            str,
            "Names a file of next year's class and relativity.",
            "new-scale.csv",
        ),
        mapping=Setting(
            str,
            "Moves classes onto the new rules by relativity (the default), same label or rank, or "
            "by a file.",
            "rank",
        ),
        max_increase=Setting(
            float | str,
            "Caps the rise of any policy's relativity.",
            "15%",
        ),
        rebase=Setting(
            float | str,
            'Multiplies the present scale by this number; "balanced" makes its mean 100.',
            "balanced",
        ),
        keep_income=Setting(
            bool,
            "Multiplies next year's scale so that the income stays as it is.",
        ),
        assume=Setting(
            Names | dict[str, int],
            "Gives the value of a memory before a policy's first year.",
            "counter=0",
            repeated="assume",
        ),
        relativity=Setting(
            str,
            "Names a column with what each policy pays now, if that is not its class's "
            'relativity; or "none".',
            "paid_now",
        ),
        years=Setting(
            int,
            "Sets how many years of income to show (default 5).",
            "10",
        ),
    )
    | pick(PRICE, "lapsed", "severity", "next_level")
)
CALCULATOR = (
    group(
        "The rules",
        rules=Setting(
            str,
            "Names bonus-malus rules, so that the calculator moves a class too.",
            "france",
        ),
    )
    | pick(SCALE, "premiums")
    | pick(PRICE, "severity", "next_level")
)
CREDIBILITY = (
    group(
        "Groups",
        group=Setting(str, "Names the column that identifies a fleet or a scheme.", "state"),
        ratio=Setting(
            str,
            "Names the column with what is rated, such as a loss ratio; or the word that heads a "
            "column for each period.",
            "ratio",
        ),
        weight=Setting(
            str,
            "Names the column with the volume behind each ratio. Without one, rows weigh the same.",
            "weight",
        ),
    )
    | pick(COMMON, "level")
    | pick(DATA, "sheet", "encoding", "decimal", "totals")
)
