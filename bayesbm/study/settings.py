"""Every setting, once: the command line and the study file's schema are both built from these.

Defaults stay with the functions that take them. This module must stay quick to import.
"""

import datetime
from dataclasses import dataclass
from types import UnionType
from typing import Any

Names = str | list[str]
Numbers = str | list[float]
Label = int | str


@dataclass(frozen=True)
class Setting:
    kind: type | UnionType
    help: str
    # The flag that is given once for each item, if the items may hold commas.
    repeated: str = ""
    # The flag, if that is not the name.
    flag: str = ""


def _pick(settings: dict[str, Setting], *names: str) -> dict[str, Setting]:
    return {name: settings[name] for name in names}


DATA = {
    "policy": Setting(
        Names, 'Column that names a policy, or several as a,b. "none" turns any guess off.'
    ),
    "period": Setting(str, "Column with the year or the date of a row."),
    "claims": Setting(str, "Column with the number of claims."),
    "exposure": Setting(str, "Column with the time insured."),
    "exposure_unit": Setting(str, "years (default), months or days."),
    "start": Setting(str, "Column with the first day of a row's cover."),
    "end": Setting(str, "Column with its end. With --start, it gives the exposure."),
    "end_is": Setting(str, "last-day or day-after; by default as the whole years show."),
    "as_at": Setting(
        str | datetime.date, "The last day of the data, at which cover in force is cut."
    ),
    "year_starts": Setting(str, "The first day of the policy year, as 07-01."),
    "amount": Setting(str, "Column with the amount of a row's claims."),
    "amount_is": Setting(str, "The total of a row's claims (default), or their average."),
    "weight": Setting(str, "Column with the number of policies in a row."),
    "tariff": Setting(str, "Column with an existing a priori rate."),
    "factors": Setting(Names, "Rating factors, as a,b,c. a:b crosses two."),
    "categorical": Setting(Names, "Factors whose numbers are labels."),
    "bands": Setting(
        Names | dict[str, Numbers], "A factor in bands, as age=25,35,60 or age=auto.", "bands"
    ),
    "smooth": Setting(Names, "Numeric factors that follow a curve, as age,power."),
    "blank_level": Setting(str, "The level that a factor's empty cells form."),
    "only": Setting(
        Names | dict[str, Label | list[Label]], "Keep only rows with a value, as cover=TPL.", "only"
    ),
    "claims_file": Setting(str, "A listing of claims or payments, joined by policy and date."),
    "claims_sheet": Setting(str, "The listing's sheet in a workbook."),
    "claim_id": Setting(str, "The listing's column that names a claim with several payments."),
    "claim_count": Setting(str, "The listing's column with the number of claims in a row."),
    "claim_date": Setting(str, "The listing's column with the date or the year of a claim."),
    "negatives": Setting(str, "Whether listed negative amounts are recoveries or claims."),
    "sheet": Setting(str, "The sheet of a workbook."),
    "encoding": Setting(str, "The file's code page, such as cp1250."),
    "decimal": Setting(str, 'The decimal mark, "." or ",".'),
    "date_order": Setting(str, "dmy or mdy, where the dates leave it open."),
    "open_cell": Setting(str, "Read 8+ as a tail (default) or as exact."),
    "repeats": Setting(str, "add or drop the rows that overfill a policy's period."),
    "totals": Setting(str, "keep or drop the rows that are labelled as totals."),
    "drop_unmatched": Setting(bool, "Leave out listed claims that no policy row covers."),
    "drop_invalid": Setting(bool, "Leave out invalid rows, and list them."),
}
SAMPLING = {
    "method": Setting(str, "nuts, laplace, ml or moments."),
    "seed": Setting(int, "Seed of all randomness (default 1)."),
    "draws": Setting(int, "Draws per chain (default 1000)."),
    "chains": Setting(int, "Chains (default 4)."),
    "priors": Setting(dict[str, str], "A hyperprior, as dispersion=gamma:2,2.", "prior"),
}
FAMILIES = {
    "families": Setting(Names, "Families to compare, as a,b,c."),
    "parts": Setting(Names, "Parts to try: trend,pairs,ageing (all, without --families) or none."),
}
NEXT_LEVEL = {
    "next_level": Setting(float | str, "With +trend, next year's level over the last, as +5%."),
}
COSTS = {
    "size_family": Setting(
        str, "gamma or lognormal, with +lasting or +flat; or exponential-invgamma. Default: auto."
    ),
    "large_loss": Setting(float | str, "The cap on a claim, or none. By default from the data."),
    "deductible": Setting(float, "Taken off each claim, if the amounts are the whole losses."),
    "threshold": Setting(float, "The amount below which no claim is reported."),
    "inflation": Setting(float | str, "Yearly, as 3%, to bring amounts to one year's money."),
    "money_year": Setting(int, "That year (default: the last of the data)."),
}
FIT_SEVERITY = {"severity": Setting(bool, "Fit claim sizes too."), **COSTS}
_COMMON = {
    "max_years": Setting(int, "Years of history in the table (default 5)."),
    "max_claims": Setting(int, "Claims in the table (default 4)."),
    "principle": Setting(str, "Principle on the risk, as net or esscher:0.1."),
    "collective": Setting(str, "Principle on the belief, as net, linex:-5 or balanced:10."),
    "level": Setting(float, "Probability of the intervals (default 0.95)."),
    "segment": Setting(str | dict[str, str | float], "Segment, as factor=level,factor=level."),
    "amounts": Setting(Numbers, "Total amounts to show, as 1000,5000."),
    "shares": Setting(str, 'For the balanced premium: "model", "observed" or a file.'),
}
_SIZE_PRINCIPLES = {
    "severity_principle": Setting(str, "Principle on a claim's size."),
    "severity_collective": Setting(str, "Principle on the belief about sizes."),
}
TABLE = {
    **_COMMON,
    "severity": Setting(str, "A claim-size model, or a fit that has one."),
    "amounts_per": Setting(str, "One amount is observed per claim (default) or per year."),
    **_SIZE_PRINCIPLES,
    "target": Setting(float | str, "Solve the principle for this relativity, as 140 or +40%."),
    "target_cell": Setting(Numbers, "The target's years,claims (default 1,1)."),
    "base": Setting(str, "What has relativity 100: the collective (default) or the net premium."),
    **NEXT_LEVEL,
}
TARIFF = {**_pick(_COMMON, "level"), **NEXT_LEVEL}
EXPERTS = {
    "owa": Setting(Numbers, "sum, max, min, median, range, hurwicz:A, centrum:K, or weights."),
    "confidence": Setting(Numbers, "Confidence in each expert, as 2,1,1."),
    "rebalance": Setting(bool, "Rescale each year to restore financial balance."),
    **_pick(_COMMON, "max_years", "max_claims", "principle", "level", "segment", "amounts"),
}
SENSITIVITY = {
    "class": Setting(str, "distorted (default), contamination, unimodal or moments."),
    "concave": Setting(float, "Exponent of the concave distortion."),
    "convex": Setting(float, "Exponent of the convex distortion."),
    "tolerance": Setting(float | str, "A change of premium, as 0.05 or 10%."),
    "epsilon": Setting(float, "Share of contamination (default 0.1)."),
    "conditions": Setting(list[str], "A moment condition, as mean or below:1>=0.9.", "condition"),
    "unimodal": Setting(bool, "Add unimodality to the moment conditions."),
    "mode": Setting(float, "The mode of unimodal contamination (default: the prior's)."),
    "draws": Setting(int, "Draws to compute the bounds on."),
    "robust_rs": Setting(float, "The largest RS that is called robust (default 5)."),
    **_COMMON,
}
SCALE = {
    "method": Setting(str, "bayes (default), linear, goal or given."),
    "classes": Setting(int, "Number of classes, for a short form."),
    "sheet": Setting(str, "The sheet of a workbook of rules."),
    "entry": Setting(Label, "The class of a new policy."),
    "horizon": Setting(int, "Aim at this many years from entry, not at the long run."),
    "lapse": Setting(float, "Share of policies that leave each year of the horizon."),
    "balance": Setting(
        str, "equal, at-least or none. Default: equal, or by another criterion none."
    ),
    "monotone": Setting(bool, "A worse class never costs less (default for goal)."),
    "min_step": Setting(float, "Least ratio of a class to the next better one."),
    "max_step": Setting(float, "Greatest such ratio."),
    "min_difference": Setting(float, "Least step in points of relativity."),
    "max_difference": Setting(float, "Greatest step in points of relativity."),
    "floor": Setting(float, "Least ratio to the reference class, or else to the mean."),
    "cap": Setting(float, "Greatest such ratio."),
    "min_spread": Setting(float, "Least ratio of the worst class to the best."),
    "max_spread": Setting(float, "Greatest such ratio."),
    "reference_class": Setting(Label, "The class that floor and cap refer to, or middle."),
    "constraints": Setting(list[str], 'A linear constraint, as "P[5]-P[1]<=120".', "constraint"),
    "over": Setting(float | str, "Weight of overcharging; 0:1,0.5:3 is 3 from frequency 0.5."),
    "under": Setting(float | str, "Weight of undercharging."),
    "severity": Setting(str, "A claim-size model, for retentions in money."),
    "interest": Setting(float, "Interest rate for retentions (default 0.03)."),
    "years": Setting(int, "Years of shares and drift to show (default 30)."),
    "tolerance": Setting(float | str, "Size of the distorted band (default 5%)."),
    **_pick(_COMMON, "level", "segment"),
    "criterion": Setting(str, "Weight errors by the rate (default), norberg or squared-rate."),
    "rates": Setting(str, "A file of a priori rates and their weights."),
    "kinds": Setting(str | dict[str, float], "The share of claims of a kind, as shared=0.2."),
    "premiums": Setting(str, "A file of class and relativity, in place of the rules' premiums."),
}
SEARCH = {
    "rules": Setting(str, "The present rules, to show beside those that are found."),
    "method": Setting(str, "bayes (default) or linear."),
    "max_claims": Setting(int, "The most claims in a year that the rules tell apart (default 3)."),
    "effort": Setting(float, "A multiple of the usual work (default 1)."),
    "seed": Setting(int, "Seed of the heuristic (default 1)."),
    **_pick(SCALE, "entry", "horizon", "lapse", "criterion", "rates", "segment", "balance"),
    **_pick(SCALE, "monotone", "min_step", "max_step", "min_difference", "max_difference"),
    **_pick(SCALE, "floor", "cap", "min_spread", "max_spread", "reference_class", "constraints"),
    **_pick(SCALE, "kinds", "premiums", "level"),
}
PRICE = {
    **_pick(_COMMON, "principle", "collective", "level"),
    "severity": Setting(bool, "Price claim sizes if they were fitted (default)."),
    **_SIZE_PRINCIPLES,
    "intervals": Setting(bool, "Add intervals over the fitted parameters."),
    "unseen": Setting(str, "An unseen factor level is an error (default), or priced as base."),
    **NEXT_LEVEL,
}
JUDGE = {
    "fit": Setting(str, "A saved fit, for each policy's a priori rate."),
    "premiums": SCALE["premiums"],
    "columns": Setting(
        Names | dict[str, str], "The column of a memory or a kind, as shared=Split.", "column"
    ),
    **_pick(PRICE, "level", "unseen"),
}
RENEW = {
    **JUDGE,
    "to": Setting(str, "Next year's rules, if they are others."),
    "to_premiums": Setting(str, "A file of next year's class and relativity."),
    "mapping": Setting(str, "Onto the new rules by relativity (default), same, rank, or a file."),
    "max_increase": Setting(float | str, "The most that a relativity may rise, as 15%."),
    "rebase": Setting(float | str, "Multiply the present scale; balanced makes its mean 100."),
    "keep_income": Setting(bool, "Multiply next year's scale so that the income stays."),
    "assume": Setting(
        Names | dict[str, int], "A memory that is not known, as counter=0.", "assume"
    ),
    "relativity": Setting(str, "Column with the relativity paid now, if not that of the class."),
    "lapsed": Setting(str, "renew (default) or drop policies without cover in the last period."),
    "years": Setting(int, "Years of income to show (default 5)."),
    **_pick(PRICE, "severity", "next_level"),
}
CALCULATOR = {
    "rules": Setting(str, "Rules, for the workbook to move a class too."),
    "premiums": SCALE["premiums"],
    **_pick(PRICE, "severity", "next_level"),
}
BACKTEST = {
    "holdout": Setting(Label, "The period to predict (default: the last)."),
    **FAMILIES,
    "method": Setting(str, "ml (default), laplace, nuts or moments."),
    "rolling": Setting(int, "Predict this many periods, each from those before it (default 1)."),
    "severity": Setting(bool, "Score the cost too (default, with amounts)."),
    **COSTS,
}
CREDIBILITY = {
    "group": Setting(str, "Column that names a fleet or a scheme."),
    "ratio": Setting(str, "Column with what is rated, such as a loss ratio."),
    "weight": Setting(str, "Column with the volume behind each ratio."),
    "level": _COMMON["level"],
    **_pick(DATA, "sheet", "encoding", "decimal", "totals"),
}
# What `run` takes with a data file.
RUN_FIT = {**FAMILIES, **SAMPLING, **NEXT_LEVEL, **FIT_SEVERITY}
RUN_TABLE = _pick(
    TABLE, "max_years", "max_claims", "principle", "collective", "level", "segment", "target"
)
RUN_EXTRAS = {
    "rules": Setting(str, "Rules for the class scale (default -1/+2:9)."),
    "class_column": Setting(str, "Column of classes, to renew the book by --rules.", flag="class"),
    "holdout": BACKTEST["holdout"],
    "title": Setting(str, "The report's title."),
}


def as_arguments(settings: dict[str, Any]) -> dict[str, Any]:
    """Settings as the Python functions take them."""
    arguments = {"prior_class" if key == "class" else key: value for key, value in settings.items()}
    if isinstance(families := arguments.get("families"), str):
        arguments["families"] = [name.strip() for name in families.split(",") if name.strip()]
    return arguments
