"""A sheet's cells given their meaning: one row for each spell of cover, in every layout.

The view has these columns.

    line, block            where the row stands in the file
    policy, written        the policy's key, and its name as the file has it
    period, start, finish  as `cells.dates` holds them; the last two may be NULL throughout
    expiry                 the date after the written end, which --as-at does not cut; or NULL
    claims, is_open, exposure, amount, weight, tariff
    f0, f1, ...            the factors: numbers, or cells that are yet to be tidied into levels
    x0, x1, ...            any carried columns
    sizes                  the claims and amount of each listed claim, or NULL
    outside                whether --only leaves the row out
"""

from dataclasses import dataclass, field, replace

from bayesbm.errors import InputError
from bayesbm.portfolio.cells import labels
from bayesbm.portfolio.cells.dates import Grain
from bayesbm.portfolio.cells.numbers import claim_count, number
from bayesbm.portfolio.database import all_of
from bayesbm.portfolio.layouts.earlier_output import describe_results, tariff_cell
from bayesbm.portfolio.layouts.headings import YEARLY_ROLES
from bayesbm.portfolio.layouts.layout import Block, Layout
from bayesbm.portfolio.options import UNITS_A_YEAR, DataOptions
from bayesbm.portfolio.selection import is_outside
from bayesbm.portfolio.sheet import Column, Sheet, plain
from bayesbm.portfolio.timing import read_times

_ABSENT = {
    "policy": "NULL::VARCHAR",
    "written": "NULL::VARCHAR",
    "period": "0::DOUBLE",
    "start": "NULL::DOUBLE",
    "finish": "NULL::DOUBLE",
    "expiry": "NULL::DATE",
    "claims": "0::DOUBLE",
    "is_open": "false",
    "exposure": "1::DOUBLE",
    "amount": "0::DOUBLE",
    "weight": "1::DOUBLE",
    "tariff": "1::DOUBLE",
}
# Options that say how to read a role's column. They carry over from a fit only to a column of the
# same name.
_READINGS = {"exposure_unit": "exposure", "amount_is": "amount", "end_is": "end"}


@dataclass
class Spells:
    sheet: Sheet
    layout: Layout
    options: DataOptions
    view: str
    # Where each role that the data have comes from, in words.
    roles: dict[str, str]
    # Whether each factor is numeric.
    numeric: dict[str, bool]
    grain: Grain
    # Whether one policy's name is spelt in several ways, or its key is not its name.
    is_respelt: bool
    # The options that the user set.
    given: frozenset[str]
    # The carried columns that were summed from a listing, by role.
    listed: dict[str, Column] = field(default_factory=dict)
    # If they are needed and known: the listed claims, each with its `day` and its `spell`.
    dated_claims: str | None = None

    @property
    def carried(self) -> dict[str, str]:
        """The view's name for each carried column that the files have, by role."""
        return {
            role: f"x{n}" for n, role in enumerate([*self.layout.blocks[0].carried, *self.listed])
        }

    def column_at(self, role: str, block: int) -> Column:
        """Return the column to name in a message about a role, or about a factor such as f0."""
        in_block = self.layout.blocks[block]
        if role[1:].isdecimal():
            return in_block.factors[int(role[1:])]
        stand_ins = {"period": "start", "exposure": "end", "claims": "weight"}
        column = in_block.columns.get(role) or self.layout.overall.get(role)
        return column or in_block.columns.get(stand_ins.get(role, "")) or self.layout.policy[0]


def read_spells(sheet: Sheet, layout: Layout, only: list[str], given: frozenset[str]) -> Spells:
    options = with_fitted_readings(replace(layout.options, only=tuple(only)))
    shared = _ABSENT | {"outside": is_outside(sheet, options)}
    roles = {role: f'"{c.name}"' for role, c in (layout.overall | layout.blocks[0].columns).items()}
    if layout.policy:
        as_text = options.claims_file is not None
        shared["policy"], shared["written"] = labels.identifier(sheet, layout.policy, as_text)
        roles = {"policy": " and ".join(f'"{c.name}"' for c in layout.policy), **roles}
    grain: Grain = "split year" if layout.has_split_years else "number"
    if layout.kind == "years":
        shared |= {} if layout.policy else dict.fromkeys(("policy", "written"), "line::VARCHAR")
        roles = {"policy": "each row", **roles, "period": "the headings"}
        roles |= {r: f"{roles[r]} and the like" for r in YEARLY_ROLES if _is_yearly(layout, r)}
    else:
        times, grain, options = read_times(sheet, layout, options)
        shared |= times
        roles |= {"period": roles["start"]} if "start" in roles and "period" not in roles else {}
        if "exposure" in times:
            roles["exposure"] = "those dates" if "end" in roles else f"the length of a {grain}"
    if layout.kind == "counts":
        roles |= {"claims": "the headings", "weight": "the cells"}
    numeric = {
        name: _is_numeric(sheet, options, name, [block.factors[n] for block in layout.blocks])
        for n, name in enumerate(options.factor_columns())
    }
    if not (is_respelt := shared["policy"] != shared["written"]):
        del shared["written"]
    describe_results(sheet, layout.column("tariff"), layout.blocks[-1].factors)
    selects = []
    for position, block in enumerate(layout.blocks):
        cells = shared | _measures(sheet, layout, block, options)
        cells |= _factors(sheet, block, options, numeric) | _carried(sheet, layout, block)
        is_vacant = _is_vacant(sheet, layout, block)
        if layout.kind == "years" and block is layout.blocks[-1]:
            # A policy that was never insured keeps one empty row, so that it is still priced.
            is_new = all_of(_is_vacant(sheet, layout, year_block) for year_block in layout.blocks)
            cells |= {
                r: f"CASE WHEN {is_new} THEN 0 ELSE {cells[r]} END" for r in ("claims", "exposure")
            }
            is_vacant = f"({is_vacant} AND NOT {is_new})"
        listed = ", ".join(f"{sql} AS {name}" for name, sql in cells.items())
        selects.append(
            f"SELECT line, {position} AS block, {listed} FROM {sheet.view} WHERE NOT {is_vacant}"
        )
    query = " UNION ALL ".join(selects)
    # Parsing text costs more than storing what it gives.
    is_parsed = any(c.kind == "text" for b in layout.blocks for c in b.columns.values())
    store = sheet.database.table if is_parsed or len(selects) > 1 else sheet.database.view
    derived = ["NULL::STRUCT(claims BIGINT, amount DOUBLE)[] AS sizes"]
    derived += [] if is_respelt else ["policy AS written"]
    stored = store("spells", query)
    view = sheet.database.view("spells", f"SELECT *, {', '.join(derived)} FROM {stored}")
    return Spells(sheet, layout, options, view, roles, numeric, grain, is_respelt, given)


def with_fitted_readings(options: DataOptions) -> DataOptions:
    fitted = options.fitted.options
    for reading, role in _READINGS.items():
        same = plain(getattr(options, role)) == plain(fitted.get(role))
        if same and fitted.get(role) and getattr(options, reading) is None:
            options = replace(options, **{reading: fitted.get(reading)})  # type: ignore[arg-type]
    return options


def _is_yearly(layout: Layout, role: str) -> bool:
    return len({block.columns.get(role) for block in layout.blocks}) > 1


def _measures(sheet: Sheet, layout: Layout, block: Block, options: DataOptions) -> dict[str, str]:
    cells = {
        role: number(sheet, column, whole=role == "weight")
        for role, column in block.columns.items()
        if role in ("exposure", "amount", "weight")
    }
    if tariff := block.columns.get("tariff"):
        cells["tariff"] = tariff_cell(sheet, tariff)
    if block.count:
        cells["claims"], cells["is_open"] = f"{block.count[0]}::DOUBLE", str(block.count[1])
    elif "claims" in block.columns:
        cells["claims"], cells["is_open"] = claim_count(sheet, block.columns["claims"])
    if block.year is not None:
        cells["period"] = f"{block.year}::DOUBLE"
    if "exposure" in cells:
        if (units := UNITS_A_YEAR[options.exposure_unit or "years"]) > 1:
            cells["exposure"] += f" / {units}"
        if "claims" in cells:
            # No cover, so an empty cell can only mean no claims.
            uninsured = f"CASE WHEN {cells['exposure']} = 0 THEN 0 END"
            cells["claims"] = f"coalesce({cells['claims']}, {uninsured})"
    elif options.exposure_unit not in (None, "years") and not layout.column("end"):
        raise InputError(f"--exposure-unit needs an --exposure column, and {sheet.name} has none.")
    if total := layout.overall.get("amount"):
        cells["amount"] = _share_of(number(sheet, total), sheet, layout, cells["claims"], options)
    if "amount" in cells and "claims" in cells and options.amount_is == "average":
        cells["amount"] = f"{cells['amount']} * greatest({cells['claims']}, 1)"
    return cells


def _share_of(total: str, sheet: Sheet, layout: Layout, claims: str, options: DataOptions) -> str:
    """Return SQL for one year's part of an amount that is given for all years together.

    A total is divided in proportion to the years' claims, or evenly if there are none. An average
    applies to each year that has claims.
    """
    if options.amount_is == "average":
        return f"CASE WHEN {claims} > 0 THEN {total} ELSE 0 END"
    counts = [number(sheet, block.columns["claims"], whole=True) for block in layout.blocks]
    every = " + ".join(f"coalesce({count}, 0)" for count in counts)
    years = " + ".join(f"({count} IS NOT NULL)::INTEGER" for count in counts)
    evenly = f"{total} / greatest({years}, 1)"
    return f"CASE WHEN {every} > 0 THEN {total} * {claims} / ({every}) ELSE {evenly} END"


def _is_vacant(sheet: Sheet, layout: Layout, block: Block) -> str:
    """Return SQL for whether a row leaves this block of a wide layout empty.

    Such cells stand for a year without cover, or for a claim count that nobody had.
    """
    if layout.kind == "counts":
        return block.columns["weight"].is_missing
    if layout.kind == "long":
        return "false"
    claims = block.columns["claims"]
    others = [c for role, c in block.columns.items() if _is_yearly(layout, role) and c != claims]
    is_empty = f"{number(sheet, claims, whole=True)} IS NULL"
    # #N/A is a missing number, but not a year without cover.
    is_empty += f" AND NOT coalesce(contains({claims.text}, '#'), false)"
    return all_of([is_empty, *(f"coalesce({number(sheet, c)}, 0) = 0" for c in others)])


def _is_numeric(sheet: Sheet, options: DataOptions, name: str, columns: list[Column]) -> bool:
    fitted = {plain(factor): numeric for factor, numeric in options.fitted.numeric.items()}
    if name in options.fitted.numeric or plain(name) in fitted:
        return options.fitted.numeric.get(name, fitted[plain(name)])
    crossed = any(name in term.split(":") for term in options.factors if ":" in term)
    if crossed or name in options.categorical or name in options.band_edges():
        return False
    return all(labels.holds_numbers(sheet, column) for column in dict.fromkeys(columns))


def _carried(sheet: Sheet, layout: Layout, block: Block) -> dict[str, str]:
    numbers, cells = [carried.role for carried in layout.options.carried if carried.is_number], {}
    for position, (role, column) in enumerate(block.carried.items()):
        is_whole = all(other.carried[role].kind == "integer" for other in layout.blocks)
        label = column.sql if is_whole else column.text
        cells[f"x{position}"] = number(sheet, column, percent=1) if role in numbers else label
    return cells


def _factors(
    sheet: Sheet, block: Block, options: DataOptions, numeric: dict[str, bool]
) -> dict[str, str]:
    cells, edges = {}, options.band_edges()
    for position, (name, column) in enumerate(zip(numeric, block.factors, strict=True)):
        if name in edges:
            # As it is printed, for a float32 of 0.7 is a little less than the edge 0.7.
            value = f"{column.text}::DOUBLE" if column.kind == "real" else number(sheet, column)
            cells[f"f{position}"] = labels.banded(value, edges[name])
        elif numeric[name]:
            # Adding zero makes one segment of 0.0 and -0.0.
            cells[f"f{position}"] = f"{number(sheet, column)} + 0"
        else:
            cells[f"f{position}"] = column.text
    return cells
