"""How to read a claims file: which column plays which role, and what to do with bad rows."""

import re
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field, fields, replace
from typing import Any

from bayesbm.errors import InputError, check_choice
from bayesbm.portfolio.table import match_column, plain

_NUMBER_OF = r"(n|nb|no|nr|num|number|count)(of)?"
_HEADINGS = {
    "policy": r"(id)?(policy|pol|polid|contract|policyholder)(id|no|nr|num|number|ref)?|id",
    "period": r"(policy|calendar|underwriting|uw)?(year|period|yr)|(start|inception|period)?date",
    "claims": rf"({_NUMBER_OF})?claims?({_NUMBER_OF}|cnt)?|k",
    "exposure": r"(earned)?(expo|exposure|exposures)(in)?(years?|days)?|(policy|vehicle|car)years",
    "amount": r"(total)?(claims?)?(amounts?|costs?|incurred|loss|losses)(eur|usd|gbp|chf)?",
    "weight": rf"({_NUMBER_OF})?(policies|policyholders|contracts)|policycount",
}
ROLES = (*_HEADINGS, "tariff")
NO_COLUMN = "none"


@dataclass(frozen=True)
class DataOptions:
    """A role left as None is guessed from the header; "none" turns the guess off."""

    policy: str | None = None
    period: str | None = None
    claims: str | None = None
    exposure: str | None = None
    amount: str | None = None
    weight: str | None = None
    tariff: str | None = None
    factors: Sequence[str] = ()
    categorical: Sequence[str] = ()
    claims_file: Any = None
    sheet: str | None = None
    encoding: str | None = None
    decimal: str | None = None
    open_cell: str = "tail"
    drop_invalid: bool = False
    # Names that a saved fit used, tried before guessing. Not an option for users.
    preferred: Mapping[str, str] = field(default_factory=dict)

    @classmethod
    def of(cls, **given: Any) -> "DataOptions":
        for name in given:
            check_choice("data option", name, [option.name for option in fields(cls)[:-1]])
        given = {name: value for name, value in given.items() if value is not None}
        for name in ("factors", "categorical"):
            listed = given.get(name, ())
            names = listed.split(",") if isinstance(listed, str) else listed
            given[name] = tuple(dict.fromkeys(n.strip() for n in names if n.strip()))
        options = cls(**given)
        check_choice("reading of open cells", options.open_cell, ("tail", "exact"))
        check_choice("decimal mark", options.decimal or ".", ".,")
        return options

    def roles(self) -> dict[str, str]:
        """The roles that have a column."""
        named = {role: getattr(self, role) for role in ROLES}
        return {role: name for role, name in named.items() if name not in (None, NO_COLUMN)}

    def factor_columns(self) -> list[str]:
        """The columns behind the factors; `a:b` crosses two."""
        return list(dict.fromkeys(name for term in self.factors for name in term.split(":")))

    def is_heading(self, text: str) -> bool:
        named = {plain(name) for name in (*self.roles().values(), *self.factor_columns())}
        named |= {plain(name) for name in self.preferred.values()}
        return plain(text) in named or role_of(text) is not None or year_in(text) is not None


def role_of(heading: str) -> str | None:
    return next((role for role, p in _HEADINGS.items() if re.fullmatch(p, plain(heading))), None)


def year_in(heading: str) -> tuple[str, int] | None:
    """The role and year of a heading such as `2019` or `Exposure 2019`."""
    match = re.fullmatch(r"(\D*)((?:19|20)\d\d)(\D*)", heading)
    if not match:
        return None
    rest = plain(match[1] + match[3])
    role = "claims" if rest in ("", "y", "year") else role_of(rest)
    return (role, int(match[2])) if role in ("claims", "exposure", "amount") and role else None


def resolve(options: DataOptions, columns: Sequence[str], name: str) -> DataOptions:
    """The options with every column named as the file spells it, and the obvious ones guessed."""

    def spelt(term: str) -> str:
        return ":".join(match_column(part, columns, name) for part in term.split(":"))

    found = {role: match_column(c, columns, name) for role, c in options.roles().items()}
    if len(set(found.values())) < len(found):
        raise InputError(f"{name}: one column cannot play two roles ({found}).")
    factors = tuple(dict.fromkeys(map(spelt, options.factors)))
    categorical = tuple(map(spelt, options.categorical))
    for role in _HEADINGS:
        if getattr(options, role) is not None:
            continue
        free = [c for c in columns if c not in found.values()]
        matches = [
            c
            for c in free
            if role in options.preferred and plain(c) == plain(options.preferred[role])
        ]
        matches = matches or [c for c in free if role_of(c) == role]
        if len(matches) > 1:
            listed = " or ".join(f'"{match}"' for match in matches)
            raise InputError(f"{name}: the {role} column could be {listed}. Name it with --{role}.")
        found |= {role: matches[0]} if matches else {}
    resolved = replace(options, **found, factors=factors, categorical=categorical)  # type: ignore[arg-type]
    if leaked := {found.get("claims"), found.get("amount")} & set(resolved.factor_columns()):
        raise InputError(f'{name}: "{leaked.pop()}" is what is predicted and cannot be a factor.')
    return resolved
