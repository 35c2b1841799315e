"""What can be wrong with a row, as SQL, and what is only suspicious about a file."""

import unicodedata
from dataclasses import dataclass

import pandas as pd

from bayesbm import limits
from bayesbm.portfolio.sources import Source

EMPTY = "neither exposure nor claims"


@dataclass(frozen=True)
class Fault:
    column: str
    problem: str
    test: str


def faults(source: Source, text_identifiers: bool) -> list[Fault]:
    """In order of precedence: a row counts under its first fault only."""
    most = limits.CLAIMS_PER_HISTORY
    by_role = [
        ("claims", "no number of claims", "claims IS NULL OR isnan(claims)"),
        ("claims", "something other than a number", "isinf(claims)"),
        ("claims", "a negative number of claims", "claims < 0"),
        ("claims", "a fractional number of claims", "claims <> floor(claims)"),
        ("claims", f"more claims than the limit of {most:,}", f"claims > {most}"),
        (
            "claims",
            f"an open count past the limit of {limits.OPEN_CELL}",
            f"is_open AND claims > {limits.OPEN_CELL}",
        ),
        ("exposure", "no exposure given", "exposure IS NULL OR isnan(exposure)"),
        ("exposure", "something other than a number", "isinf(exposure)"),
        ("exposure", "a negative exposure", "exposure < 0"),
        ("exposure", "an exposure past the limit of 100 million years", "exposure > 1e8"),
        ("exposure", "claims but no exposure", "claims > 0 AND exposure < 1e-10"),
        ("amount", "claims but no amount", "claims > 0 AND (amount IS NULL OR isnan(amount))"),
        ("amount", "something other than a number", "isinf(amount)"),
        ("amount", "a negative amount", "amount < 0"),
        ("amount", "an amount but no claims", "claims = 0 AND amount > 0 AND NOT isnan(amount)"),
        ("weight", "no number of policies", "weight IS NULL OR NOT isfinite(weight)"),
        ("weight", "a negative number of policies", "weight < 0"),
        ("weight", "a fractional number of policies", "weight <> floor(weight)"),
        ("tariff", "no positive rate", "tariff IS NULL OR NOT isfinite(tariff) OR tariff <= 0"),
        ("period", "no year or date", "period IS NULL OR NOT abs(period) < 1e15"),
        ("period", "a fractional period", "period <> floor(period)"),
        ("policy", "no policy", "policy IS NULL"),
        ("policy", "an open count, which only a count table can have", "is_open"),
    ]
    if text_identifiers and source.table is None:
        # The tidying reader deals with these; a direct scan must not take them for policies.
        total = "len(policy) < 16 AND (policy ILIKE '%total%' OR policy ILIKE 'sum%')"
        spaced = "policy = '' OR prefix(policy, ' ') OR suffix(policy, ' ')"
        by_role += [("policy", "a totals label", total), ("policy", "stray spaces", spaced)]
    roles = source.options.roles()
    if "weight" not in roles:
        by_role.append(("claims", "an open count, but there is no column of policies", "is_open"))
    found = [Fault(roles[role], problem, test) for role, problem, test in by_role if role in roles]
    for position, (name, numeric) in enumerate(source.numeric.items()):
        test = f"NOT isfinite(f{position})" if numeric else f"f{position} = ''"
        problem = "no number" if numeric else "no level"
        found.append(Fault(name, problem, f"f{position} IS NULL OR {test}"))
    return found


def suspicions(source: Source, census: pd.DataFrame) -> list[str]:
    """Warnings about a file that is valid but may not mean what it says."""
    roles, found = source.options.roles(), []
    rows, longest = census["rows"].sum(), census["longest"].max()
    typical = census["exposure"].sum() / max(rows, 1)
    if "exposure" in roles:
        place = f'{source.name}, column "{roles["exposure"]}": exposure averages {typical:,.1f}'
        if typical > 20 and longest <= 367:
            found.append(f"{place} and looks like days. It is read as years: divide it by 365.")
        elif 6 < typical <= longest == 12:
            found.append(f"{place} and looks like months. It is read as years: divide it by 12.")
        elif longest > (1.5 if "period" in roles else 25):
            found.append(
                f"{place} and reaches {longest:,.1f} years, so rows may be aggregated cells. Each "
                "is read as one policyholder; if it pools several, heterogeneity is understated."
            )
    if "period" in roles and "policy" not in roles:
        found.append(
            f"{source.name} has periods but no policy column, so every row is read as a separate "
            "policyholder. Name the column with --policy to join their years."
        )
    for position, (name, numeric) in enumerate(source.numeric.items()):
        levels = pd.Series([] if numeric else census[f"f{position}"].unique(), dtype=object)
        if (twins := levels[levels.map(_look).duplicated(keep=False)]).size:
            found.append(
                f'{source.name}, column "{name}": levels that look alike are kept '
                f"apart ({', '.join(sorted(twins)[:6])})."
            )
    return found


def _look(level: str) -> str:
    return "".join(unicodedata.normalize("NFKC", level).casefold().split()).rstrip(".")
