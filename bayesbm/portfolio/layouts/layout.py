"""Where a sheet keeps each thing: one row a period, one column a year, or one column a count."""

from dataclasses import dataclass, field, replace
from typing import Literal

from bayesbm.errors import InputError
from bayesbm.portfolio.cells.numbers import count_heading, number
from bayesbm.portfolio.layouts import headings
from bayesbm.portfolio.layouts.headings import ROLES, YEARLY_ROLES, role_of, year_in
from bayesbm.portfolio.layouts.totals import Shape, is_total_heading
from bayesbm.portfolio.options import NO_COLUMN, WHOLE_PERIOD, DataOptions, split_assignment
from bayesbm.portfolio.sheet import Column, Sheet, plain


@dataclass
class Block:
    """The columns of one year or of one claim count. A long sheet is a single block."""

    columns: dict[str, Column]
    factors: list[Column] = field(default_factory=list)
    year: int | None = None
    # The claim count, and whether it is open.
    count: tuple[int, bool] | None = None
    # The further columns that go along with each row, by role.
    carried: dict[str, Column] = field(default_factory=dict)


@dataclass
class Layout:
    kind: Literal["long", "years", "counts"]
    blocks: list[Block]
    policy: list[Column]
    # The options with every column spelt as in the file, and the guesses filled in.
    options: DataOptions
    has_split_years: bool = False
    # With one column a year, the columns that hold a role for all years together.
    overall: dict[str, Column] = field(default_factory=dict)

    def column(self, role: str) -> Column | None:
        return next((block.columns[role] for block in self.blocks if role in block.columns), None)

    def spare(self, sheet: Sheet) -> list[Column]:
        used = [c for block in self.blocks for c in (*block.columns.values(), *block.factors)]
        used += [column for block in self.blocks for column in block.carried.values()]
        return [column for column in sheet.columns if column not in (*used, *self.policy)]

    def shape(self, sheet: Sheet) -> Shape:
        """Return what a totals row would look like in this layout."""
        weighted = self.column("weight") is not None
        summed = ("weight",) if weighted else YEARLY_ROLES
        sums = {
            column: number(sheet, column, whole=role in ("claims", "weight"))
            for block in self.blocks
            for role, column in block.columns.items()
            if role in summed
        }
        first = self.blocks[0]
        wordless = [c for role, c in first.columns.items() if role in ("period", "start", "end")]
        wordless += [first.columns["claims"]] if weighted and "claims" in first.columns else []
        factors = [c for c in first.factors if all(c in block.factors for block in self.blocks)]
        # With a policy column, a totals row gives itself away there, or as a repeated period.
        elsewhere = [] if self.policy and self.options.totals != "drop" else self.spare(sheet)
        keys = list(dict.fromkeys([*self.policy, *wordless, *factors]))
        claims = [block.columns.get("claims") for block in self.blocks]
        counts = [position for position, column in enumerate(sums) if column in claims]
        return Shape(sums, keys, factors, wordless, elsewhere, weighted, counts, bool(self.policy))


def find_layout(sheet: Sheet, options: DataOptions) -> Layout:
    layout = _arrangement(sheet, options)
    for carried in options.carried:
        columns = [_carried_in(sheet, carried.heading, block.year) for block in layout.blocks]
        may_be_listed = carried.counts_claims and options.claims_file is not None
        if all(columns) or (carried.is_needed and not may_be_listed):
            for block, column in zip(layout.blocks, columns, strict=True):
                block.carried[carried.role] = column = column or sheet.column(carried.heading)
                if column in (*layout.policy, *block.columns.values()):
                    raise InputError(
                        f'{sheet.name}: the column "{column.name}" cannot play two roles.'
                    )
    return layout


def _carried_in(sheet: Sheet, heading: str, year: int | None) -> Column | None:
    dated = ((column, year_in(column.name)) for column in sheet.columns)
    of_year = (
        c
        for c, parsed in dated
        if parsed and (plain(parsed[0]), parsed[1]) == (plain(heading), year)
    )
    return sheet.find(heading) or next(of_year, None)


def _arrangement(sheet: Sheet, options: DataOptions) -> Layout:
    counts = {c: count for c in sheet.columns if (count := count_heading(c.name))}
    if len(counts) > 1 and next(iter(counts.values())) == (0, False):
        return _counts_across(sheet, options, counts)
    yearly = _yearly_columns(sheet, options)
    years = [year for role, year in yearly if role == "claims"]
    has_total = any(role_of(name) == "claims" for name in sheet.names)
    named = options.claims is not None and sheet.find(options.claims)
    has_period = options.period not in (None, NO_COLUMN) or "period" in map(role_of, sheet.names)
    is_long = named or (has_total and (len(years) < 2 or has_period))
    if options.claims_file is not None:
        if not is_long and len({year for _, year in yearly}) > 1:
            raise InputError(
                f"{sheet.name} has one column per year. A listing is joined to a file with one row "
                "per policy and period."
            )
        is_long = True
    if years and not is_long:
        return _one_column_a_year(sheet, options, yearly)
    return _fixed_columns(sheet, options, sheet.columns)


def _fixed_columns(
    sheet: Sheet, options: DataOptions, free: list[Column], elsewhere: tuple[str, ...] = ()
) -> Layout:
    """Find the roles that have one column each, except those that were found `elsewhere`."""
    by_role: dict[str, Column] = {}
    wanted = [role for role in ROLES if role not in elsewhere]
    for role in wanted:
        name = getattr(options, role)
        # Claims and amounts that this sheet lacks are looked for in the listing.
        listed = options.claims_file is not None and role in ("claims", "amount")
        if name not in (None, NO_COLUMN, WHOLE_PERIOD) and (sheet.find(name) or not listed):
            by_role[role] = sheet.column(name)
    policy = headings.find_policy(sheet, options, [c for c in free if c not in by_role.values()])
    for role in wanted:
        has_dates = role == "exposure" and "end" in by_role
        is_guessed = role != "tariff" and not has_dates and not (role == "end" and options.start)
        left = [c for c in free if c not in (*by_role.values(), *policy)]
        if getattr(options, role) is None and is_guessed:
            column = headings.guess(sheet, options, role, left)
            by_role |= {role: column} if column else {}
    if "end" in by_role and "start" not in by_role:
        del by_role["end"]
    taken = [*policy, *(c for role, c in by_role.items() if role != "start")]
    if twice := [column for column in taken if taken.count(column) > 1]:
        raise InputError(f'{sheet.name}: the column "{twice[0].name}" cannot play two roles.')
    names = {role: column.name for role, column in by_role.items()}
    if policy:
        names["policy"] = policy[0].name if len(policy) == 1 else tuple(c.name for c in policy)  # type: ignore[assignment]
    options = replace(_with_factors_spelt(sheet, options, free), **names)  # type: ignore[arg-type]
    factors = [sheet.column(name) for name in options.factor_columns() if name in sheet.names]
    if leaked := [c for c in factors if c in (by_role.get("claims"), by_role.get("amount"))]:
        raise InputError(
            f'{sheet.name}: "{leaked[0].name}" is what is predicted and cannot be a factor.'
        )
    if named := [column for column in policy if column in factors]:
        raise InputError(
            f'{sheet.name}: "{named[0].name}" names the policies, and a fit stores its factors. '
            "Copy the column under another name, or give --policy another column or none."
        )
    return Layout("long", [Block(by_role, factors)], policy, options)


def _with_factors_spelt(sheet: Sheet, options: DataOptions, free: list[Column]) -> DataOptions:
    """Return the options with each factor spelt as in the sheet.

    A banded, smoothed or categorical column is a factor, whether or not it is listed as one.
    """
    by_year = {plain(dated[0]): dated[0] for name in sheet.names if (dated := year_in(name))}
    by_year = by_year if len(free) < len(sheet.columns) else {}

    def spelt(name: str) -> str:
        is_yearly = plain(name) in by_year and not sheet.find(name)
        return by_year[plain(name)] if is_yearly else sheet.column(name).name

    bands = {spelt(name): edges for name, edges in map(split_assignment, options.bands)}
    terms = [":".join(map(spelt, term.split(":"))) for term in options.factors]
    smooth, categorical = (tuple(map(spelt, n)) for n in (options.smooth, options.categorical))
    listed = {name for term in terms for name in term.split(":")}
    terms += [name for name in (*bands, *smooth, *categorical) if name not in listed]
    return replace(
        options,
        factors=tuple(dict.fromkeys(terms)),
        categorical=categorical,
        smooth=smooth,
        bands=tuple(f"{name}={edges}" for name, edges in bands.items()),
    )


def _counts_across(
    sheet: Sheet, options: DataOptions, counts: dict[Column, tuple[int, bool]]
) -> Layout:
    if len(set(counts.values())) < len(counts):
        raise InputError(f"{sheet.name}: two columns hold the same number of claims.")
    labels = [c for c in sheet.columns if c not in counts and not is_total_heading(c.name)]
    layout = _fixed_columns(sheet, options, labels, elsewhere=("claims", "weight"))
    fixed = layout.blocks[0]
    blocks = [
        Block(fixed.columns | {"weight": column}, fixed.factors, count=count)
        for column, count in counts.items()
    ]
    return replace(layout, kind="counts", blocks=blocks)


def _yearly_columns(sheet: Sheet, options: DataOptions) -> dict[tuple[str, int], Column]:
    yearly: dict[tuple[str, int], Column] = {}
    for column in sheet.columns:
        if (dated := year_in(column.name)) and (role := headings.yearly_role(dated[0], options)):
            if (role, dated[1]) in yearly and not sheet.find(options.claims or ""):
                raise InputError(
                    f'{sheet.name}: "{yearly[role, dated[1]].name}" and "{column.name}" could both '
                    f"be the {role} of that year. Give --{role} the words that head the right ones."
                )
            yearly[role, dated[1]] = column
    return yearly


def _one_column_a_year(
    sheet: Sheet, options: DataOptions, yearly: dict[tuple[str, int], Column]
) -> Layout:
    roles = tuple({role for role, _ in yearly})
    free = [column for column in sheet.columns if column not in yearly.values()]
    layout = _fixed_columns(sheet, options, free, elsewhere=(*roles, "period", "start", "end"))
    fixed, years = layout.blocks[0].columns, sorted({year for _, year in yearly})
    overall = {role: fixed.pop(role) for role in ("amount",) if role in fixed}
    if totals := [column for column in free if role_of(column.name) == "claims"]:
        overall["claims"] = totals[0]
    blocks = []
    for year in years:
        if missing := [role for role in roles if (role, year) not in yearly]:
            raise InputError(f"{sheet.name} has columns for {year}, but none for its {missing[0]}.")
        factors = [_factor_in(sheet, name, year) for name in layout.options.factor_columns()]
        blocks.append(Block(fixed | {role: yearly[role, year] for role in roles}, factors, year))
    for column in free:
        if (dated := year_in(column.name)) and (column in fixed.values() or dated[1] not in years):
            if column in fixed.values():
                raise InputError(
                    f'{sheet.name}: "{column.name}" is one year\'s. Name them all as "{dated[0]}".'
                )
            if dated[1] in (years[0] - 1, years[-1] + 1):
                sheet.warnings.append(
                    f'{sheet.name}: the column "{column.name}" was not read as a year.'
                )
    sheet.notes.append(f"{sheet.name} has one column per year, {years[0]} to {years[-1]}.")
    split = any((year_in(column.name) or ("", 0, False))[2] for column in yearly.values())
    words = {role: (year_in(c.name) or ("",))[0] or None for (role, _), c in yearly.items()}
    options = replace(layout.options, **words)  # type: ignore[arg-type]
    if "claims" in overall:
        # Naming the claims would name the total, when these options are used again.
        options = replace(options, claims=None)
    return Layout("years", blocks, layout.policy, options, split, overall)


def _factor_in(sheet: Sheet, name: str, year: int) -> Column:
    if name in sheet.names:
        return sheet.column(name)
    dated = (c for c in sheet.columns if (year_in(c.name) or ())[:2] == (name, year))
    return next(dated, None) or sheet.column(f"{name} {year}")
