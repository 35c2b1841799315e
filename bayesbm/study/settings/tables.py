"""The options of tables, pooled experts and sensitivity."""

from bayesbm.study.settings.fitting import NEXT_LEVEL
from bayesbm.study.settings.setting import Numbers, Setting, group, pick

COMMON = group(
    "The table",
    max_years=Setting(
        int,
        "Sets the longest history in the table (default 5 years).",
        "10",
    ),
    max_claims=Setting(
        int,
        "Sets the most claims in the table (default 4).",
        "2",
    ),
    segment=Setting(
        str | dict[str, str | float],
        "Chooses the rating factors' levels. Those left out are as in the largest segment, and a "
        "number finds its band. Without it, a table is for the largest segment and a scale for "
        "the whole book.",
        "region=city,age=30",
    ),
    amounts=Setting(
        Numbers,
        "Shows claim sizes at these total amounts. By default each claim is a mean capped one.",
        "1000,5000",
    ),
    shares=Setting(
        str,
        'Says over which policies a balanced premium balances: "model", "observed", or a file '
        "of years, claims and policies.",
        "observed",
    ),
) | group(
    "Premiums",
    principle=Setting(
        str,
        "Chooses the premium principle for the claims of a known risk (default net).",
        "expected-value:0.2",
    ),
    collective=Setting(
        str,
        "Chooses the premium principle for the belief about that risk (default net).",
        "balanced:10",
    ),
    level=Setting(
        float,
        "Sets the probability of the intervals (default 0.95).",
        "0.9",
    ),
)
SIZE_PRINCIPLES = group(
    "Premiums",
    severity_principle=Setting(
        str,
        "Chooses the principle for the size of a claim (default net).",
        "expected-value:0.1",
    ),
    severity_collective=Setting(
        str,
        "Chooses the principle for the belief about sizes. It is net, unless linex on the "
        "frequency pairs with linex1.",
        "linex1:-1",
    ),
)
TABLE = (
    COMMON
    | group(
        "The table",
        severity=Setting(
            str,
            "Puts the table in money, with this model of claim sizes or this fit that has one.",
            "fit.nc",
        ),
        amounts_per=Setting(
            str,
            "Says whether one amount is observed for each claim (the default) or for each year.",
            "year",
        ),
        target=Setting(
            float | str,
            "Solves the principle that is named without its parameter (by default balanced) so "
            "that one cell has this relativity. If none does, an error gives the range that can "
            "be reached.",
            "+40%",
        ),
        target_cell=Setting(
            Numbers,
            "Gives the years and claims of that cell (default 1,1).",
            "3,2",
        ),
        base=Setting(
            str,
            "Says which premium of a newcomer has relativity 100: the collective one (the "
            "default) or the net one.",
            "net",
        ),
        evidence=Setting(
            bool,
            "Adds each cell's range over the models that the data cannot rule out, and the "
            "policies behind it. It is on for a study's own fit.",
        ),
    )
    | SIZE_PRINCIPLES
    | NEXT_LEVEL
)
TARIFF = pick(COMMON, "level") | NEXT_LEVEL
EXPERTS = group(
    "Pooling",
    owa=Setting(
        Numbers,
        "Weighs the experts' ordered losses by sum, max, min, median, range, hurwicz:A (A on the "
        "smallest), centrum:K, anti-centrum:K or trimmed:K1,K2; or by listed weights, from the "
        "largest loss down.",
        "hurwicz:0.7",
    ),
    confidence=Setting(
        Numbers,
        "Gives each expert a weight.",
        "2,1,1",
    ),
    rebalance=Setting(
        bool,
        "Rescales each year so that it earns the collective premium.",
    ),
) | pick(COMMON, "max_years", "max_claims", "principle", "level", "segment", "amounts")
_CLASS = Setting(
    str,
    "Chooses the class of priors: distorted (the default), contamination, unimodal or moments.",
    "unimodal",
)
SENSITIVITY = (
    group(
        "The class of priors",
        **{"class": _CLASS},
        concave=Setting(
            float,
            "Sets the exponent of the band's lower end, together with --convex.",
            "1.5",
        ),
        convex=Setting(
            float,
            "Sets the exponent of its upper end.",
            "2",
        ),
        tolerance=Setting(
            float | str,
            "Makes the band's ends move the collective premium this far. By default the band of a "
            "fit of claim counts is as wide as its data allow, and any other is 5%. Under "
            "contamination, it is the limit for largest_epsilon (default 10%).",
            "10%",
        ),
        epsilon=Setting(
            float,
            "Sets the share of the prior that is contaminated (default 0.1).",
            "0.05",
        ),
        conditions=Setting(
            list[str],
            "Holds the contaminating prior to mean, variance, moment:N, below:X or probability:K, "
            "at the base prior's value or as =, <= or >= a value. By default the mean and the "
            "variance are held.",
            "below:1>=0.9",
            repeated="condition",
        ),
        unimodal=Setting(
            bool,
            "Adds to those conditions that the contaminating prior has one mode.",
        ),
        mode=Setting(
            float,
            "Places that mode (default: at the base prior's).",
            "0.1",
        ),
        draws=Setting(
            int,
            "Sets how many draws are bounded (default 1,000; 100 for a distortion with a corner, "
            "and 20 for the moment class).",
            "200",
        ),
        robust_rs=Setting(
            float,
            "Sets the largest RS, half a cell's range in per cent, that is called robust (default "
            "5).",
            "10",
        ),
    )
    | COMMON
)
