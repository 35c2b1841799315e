"""What a heading says about its column, and finding the column for each role."""

import re
from collections.abc import Iterable, Sequence

from bayesbm.errors import InputError
from bayesbm.portfolio.formats.header import HeadingTest
from bayesbm.portfolio.options import NO_COLUMN, DataOptions, split_assignment
from bayesbm.portfolio.sheet import Column, Sheet, plain

_NUMBER_OF = r"(n|nb|no|nr|num|number|count)(of)?"
_HEADINGS = {
    "policy": r"(id)?(policy|pol|polid|contract|policyholder)(id|no|nr|num|number|ref)?|id",
    "period": r"(policy|calendar|underwriting|uw)?(year|period|yr)|(start|inception|period)?date",
    "claims": rf"({_NUMBER_OF})?claims?({_NUMBER_OF}|cnt)?|k",
    "exposure": r"(earned)?(expo|exposure|exposures)(in)?(years?|days|months)?"
    r"|(policy|vehicle|car)years",
    "amount": r"(total)?(claims?)?(amounts?|costs?|incurred|loss|losses)(eur|usd|gbp|chf)?",
    "weight": rf"({_NUMBER_OF})?(policies|policyholders|contracts)|policycount",
}
ROLES = ("start", "end", *list(_HEADINGS)[1:], "tariff")
YEARLY_ROLES = ("claims", "exposure", "amount")


def role_of(heading: str) -> str | None:
    name = plain(heading)
    return next((role for role, p in _HEADINGS.items() if re.fullmatch(p, name)), None)


def year_in(heading: str) -> tuple[str, int, bool] | None:
    """Split a heading such as `Exposure 2019/20` into (words, year, whether it is a split year)."""
    match = re.fullmatch(r"(\D*)((?:19|20)\d\d)([/–-](?:\d\d){1,2})?(\D*)", heading)
    if not match or (match[3] and int(match[3][1:]) % 100 != (int(match[2]) + 1) % 100):
        return None
    return (match[1] + match[4]).strip(" _-."), int(match[2]), bool(match[3])


def yearly_role(words: str, options: DataOptions) -> str | None:
    """Return the role of the columns that are headed by these words and a year."""
    for role in YEARLY_ROLES:
        if plain(words) and plain(words) == plain(wish(options, role) or ""):
            return role
    guessed = "claims" if plain(words) in ("", "y", "year") else role_of(words)
    return guessed if guessed in YEARLY_ROLES and getattr(options, guessed) is None else None


def wish(options: DataOptions, role: str) -> str | None:
    """Return the column that the user named for a role, or else the one that the fit used."""
    name = getattr(options, role) or options.fitted.options.get(role)
    return name if isinstance(name, str) else None


def heading_test(options: DataOptions) -> HeadingTest:
    """Return a test of whether a cell names a role, or a column that the options mention."""
    named = [wish(options, role) or "" for role in ROLES] + options.factor_columns()
    named += [*options.categorical, *options.smooth]
    named += [carried.heading for carried in options.carried]
    named += _policy_names(options.policy or options.fitted.options.get("policy") or ())
    named += [split_assignment(assignment)[0] for assignment in (*options.bands, *options.only)]
    plain_names = set(map(plain, named)) - {""}

    def is_heading(text: str) -> bool:
        dated = year_in(text)
        is_yearly = dated is not None and yearly_role(dated[0], options) is not None
        return plain(text) in plain_names or role_of(text) is not None or is_yearly

    return is_heading


def _policy_names(policy: object, sheet: Sheet | None = None) -> list[str]:
    if not isinstance(policy, str):
        return list(policy)  # type: ignore[call-overload]
    is_one = sheet is not None and policy in sheet.names
    return [policy] if is_one else [name.strip() for name in policy.split(",")]


def find_policy(sheet: Sheet, options: DataOptions, free: Sequence[Column]) -> list[Column]:
    """Return the columns that together name a policy; none if there is no such column."""
    if options.policy:
        names = [] if options.policy == NO_COLUMN else _policy_names(options.policy, sheet)
        return list(dict.fromkeys(map(sheet.column, names)))
    fitted = _policy_names(options.fitted.options.get("policy") or (), sheet)
    if fitted and all(sheet.find(name) for name in fitted):
        return [sheet.column(name) for name in fitted]
    if len(fitted) > 1:
        raise InputError(
            f"The fit knew a policy by {', '.join(fitted)}, and {sheet.name} lacks one of these "
            "columns. Name its own with --policy."
        )
    column = only_one(sheet, "policy", (c for c in free if role_of(c.name) == "policy"))
    return [column] if column else []


def guess(sheet: Sheet, options: DataOptions, role: str, free: Sequence[Column]) -> Column | None:
    """Return the column that a fit used for the role, or else the one whose heading says so."""
    fitted = wish(options, role)
    if fitted == NO_COLUMN and role == "weight":
        return None
    same = [column for column in free if fitted and plain(column.name) == plain(fitted)]
    exact = [column for column in same if column.name == fitted]
    return only_one(sheet, role, exact or same or (c for c in free if role_of(c.name) == role))


def only_one(sheet: Sheet, role: str, matches: Iterable[Column]) -> Column | None:
    candidates = list(matches)
    if len({column.name for column in candidates}) > 1:
        listed = " or ".join(f'"{column.name}"' for column in candidates)
        flag = role.replace(" ", "-")
        raise InputError(
            f"{sheet.name}: the {role} column could be {listed}. Name it with --{flag}."
        )
    return sheet.column(candidates[0].name) if candidates else None
