"""How to read a claims file: which column plays which role, and what settles each doubt."""

import datetime
import itertools
import math
from collections.abc import Iterable, Mapping
from dataclasses import dataclass, field, fields

from bayesbm import limits
from bayesbm.errors import InputError, check_choice, to_numbers
from bayesbm.portfolio.cells.dates import NEW_YEAR, parse_year_start
from bayesbm.portfolio.development import PAID, REPORTED, Shares, shares_text
from bayesbm.portfolio.sources import Source

NO_COLUMN = "none"
# In place of a column of exposure: each row lasts its month or its quarter.
WHOLE_PERIOD = "whole-period"
UNITS_A_YEAR = {"years": 1, "months": 12, "days": 365}
_CHOICES = {
    "open_cell": ("reading of open cells", ("tail", "exact")),
    "decimal": ("decimal mark", (".", ",")),
    "exposure_unit": ("unit of exposure", tuple(UNITS_A_YEAR)),
    "amount_is": ("reading of amounts", ("total", "average")),
    "end_is": ("reading of end dates", ("last-day", "day-after")),
    "date_order": ("order of dates", ("dmy", "mdy")),
    "negatives": ("reading of negative amounts", ("recoveries", "claims")),
    "repeats": ("treatment of repeated rows", ("add", "drop")),
    "totals": ("treatment of totals rows", ("keep", "drop")),
}
_AUTO = "auto"
_INTERNAL = ("fitted", "carried", "needs_claim_days")
_NOT_STORED = ("claims_file", *_INTERNAL)


@dataclass(frozen=True)
class Fitted:
    """How the data behind a fit were read, for reading a book to price in the same way."""

    options: Mapping[str, object] = field(default_factory=dict)
    # Whether each factor is numeric.
    numeric: Mapping[str, bool] = field(default_factory=dict)
    frequency: float = math.inf
    # The most years of any fitted policy.
    longest: float = 0.0
    last_year: int = 0
    # Levels whose inner spaces must not be tidied, as a fit of release 1.0.0 kept them.
    untidy_levels: tuple[str, ...] = field(default=(), kw_only=True)
    # Warnings about options that were given, and that the fit overrules.
    warnings: tuple[str, ...] = field(default=(), kw_only=True)


@dataclass(frozen=True)
class Carried:
    """A further column that goes along with each row, such as its class."""

    role: str
    heading: str
    is_needed: bool
    is_number: bool
    # Whether it counts claims, so that a listing may have it instead.
    counts_claims: bool = False
    # For a kind of claim: the words that mark it in a listing, and whether the rules ignore it.
    labels: tuple[str, ...] = ()
    is_exempt: bool = False


@dataclass(frozen=True)
class DataOptions:
    """How to read a claims file. A column left as None is guessed; "none" turns the guess off."""

    policy: str | tuple[str, ...] | None = None
    period: str | None = None
    claims: str | None = None
    exposure: str | None = None
    amount: str | None = None
    weight: str | None = None
    tariff: str | None = None
    start: str | None = None
    end: str | None = None
    factors: tuple[str, ...] = ()
    categorical: tuple[str, ...] = ()
    smooth: tuple[str, ...] = ()
    # As the user writes them: "age=25,35,60" and "cover=TPL".
    bands: tuple[str, ...] = ()
    only: tuple[str, ...] = ()
    blank_level: str | None = None
    exposure_unit: str | None = None
    end_is: str | None = None
    as_at: str | None = None
    amount_is: str | None = None
    year_starts: str | None = None
    reported: str | None = None
    paid: str | None = None
    claims_file: Source | None = None
    claims_sheet: str | None = None
    claim_id: str | None = None
    claim_count: str | None = None
    claim_date: str | None = None
    negatives: str | None = None
    sheet: str | None = None
    encoding: str | None = None
    decimal: str | None = None
    date_order: str | None = None
    open_cell: str = "tail"
    repeats: str | None = None
    totals: str | None = None
    drop_unmatched: bool = False
    drop_invalid: bool = False
    # Not options for users.
    fitted: Fitted = field(default_factory=Fitted)
    carried: tuple[Carried, ...] = ()
    needs_claim_days: bool = False

    @classmethod
    def of(cls, **given: object) -> "DataOptions":
        for name in given:
            check_choice(
                "data option",
                name,
                [option.name for option in fields(cls) if option.name not in _INTERNAL],
            )
        given = {name: value for name, value in given.items() if value is not None}
        for name in given.keys() & _CHOICES.keys():
            check_choice(_CHOICES[name][0], str(given[name]), _CHOICES[name][1])
        tidy = {
            name: listed_names(given.get(name, ())) for name in ("factors", "categorical", "smooth")
        }
        tidy |= {name: _assignments(name, given.get(name, ())) for name in ("bands", "only")}
        if not isinstance(given.get("policy", ""), str):
            tidy["policy"] = listed_names(given["policy"])
        if "as_at" in given:
            given["as_at"] = str(given["as_at"])[:10]
        given |= {name: shares_text(given[name]) for name in given.keys() & {REPORTED, PAID}}
        options = cls(**given | tidy)  # type: ignore[arg-type]
        options._check()
        return options

    def _check(self) -> None:
        self.band_edges(), self.year_start(), self.last_day()
        Shares.parse(REPORTED, self.reported), Shares.parse(PAID, self.paid)
        crossed = {name for term in self.factors if ":" in term for name in term.split(":")}
        taken = {*crossed, *self.categorical, *self.band_edges()}
        for name in (*self.smooth, *self.chosen_bands()):
            if name in taken:
                raise InputError(
                    f'"{name}" can be smoothed or put in automatic bands only as a plain number: '
                    "not both, and not if it is crossed, categorical or has bands of its own."
                )
            taken.add(name)
        if self.as_at and not self.end:
            raise InputError("--as-at needs --start and --end.")
        if self.end and not self.start:
            raise InputError("--end needs --start too.")
        if self.claims_file is None:
            for name in ("claims_sheet", "claim_id", "claim_count", "claim_date"):
                if getattr(self, name):
                    raise InputError(f"--{name.replace('_', '-')} needs a --claims-file.")

    def stored(self) -> dict[str, object]:
        """Return the options that a saved fit and a study file keep."""
        names = (option.name for option in fields(self) if option.name not in _NOT_STORED)
        return {name: getattr(self, name) for name in names}

    def given(self) -> frozenset[str]:
        """Return the names of the options that are set.

        Until columns have been guessed, these are the options that the user gave.
        """
        return frozenset(name for name, value in self.stored().items() if value)

    def factor_columns(self) -> list[str]:
        """Return the columns behind the factors; `a:b` crosses two."""
        return list(dict.fromkeys(name for term in self.factors for name in term.split(":")))

    def band_edges(self) -> dict[str, list[float]]:
        """Return the band edges that the user gave, by factor. Automatic bands are left out."""
        edges_by_factor = {}
        for name, listed in map(split_assignment, self.bands):
            if listed.lower() == _AUTO:
                continue
            edges = to_numbers(listed, f"Bands of {name}")
            limits.enforce(f"Bands of {name}", len(edges) + 1, limits.LEVELS)
            if name in edges_by_factor or any(
                low >= high for low, high in itertools.pairwise(edges)
            ):
                raise InputError(f"Give the bands of {name} once, with rising edges, not {listed}.")
            edges_by_factor[name] = edges
        return edges_by_factor

    def chosen_bands(self) -> list[str]:
        """Return the factors whose edges a fit chooses. They are read as numbers."""
        return [name for name, edges in map(split_assignment, self.bands) if edges.lower() == _AUTO]

    def last_day(self) -> datetime.date | None:
        try:
            return datetime.date.fromisoformat(str(self.as_at)) if self.as_at else None
        except ValueError:
            raise InputError(f'Write --as-at as YYYY-MM-DD, not "{self.as_at}".') from None

    def year_start(self) -> int:
        return parse_year_start(self.year_starts) if self.year_starts else NEW_YEAR


def split_assignment(text: str) -> tuple[str, str]:
    name, _, value = text.partition("=")
    return name.strip(), value.strip()


def listed_names(listed: object) -> tuple[str, ...]:
    names = listed.split(",") if isinstance(listed, str) else _items(listed)
    return tuple(dict.fromkeys(name.strip() for name in names if name.strip()))


def _items(listed: object) -> list[str]:
    many = isinstance(listed, Iterable) and not isinstance(listed, str)
    return [str(item) for item in listed] if many else [str(listed)]  # type: ignore[attr-defined]


def _assignments(option: str, setting: object) -> tuple[str, ...]:
    """Check the value of an option such as --only, and return it as "COLUMN=VALUE" strings.

    The value may be one such string, a list of them, or a dictionary from columns to values.
    """
    if not isinstance(setting, Mapping):
        texts = _items(setting)
    elif option == "bands":
        texts = [f"{name}={','.join(_items(edges))}" for name, edges in setting.items()]
    else:
        texts = [f"{name}={value}" for name, values in setting.items() for value in _items(values)]
    for text in texts:
        if not all(split_assignment(text)) and (option, text) != ("only", NO_COLUMN):
            example = "age=25,35,60" if option == "bands" else "COLUMN=VALUE"
            raise InputError(f'Write --{option} as {example}, not "{text}".')
    limits.enforce(f"Values of --{option}", len(texts), limits.LEVELS)
    return tuple(texts)
