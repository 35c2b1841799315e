"""What can be wrong with a row, as SQL, and what to tell the user about it."""

from collections.abc import Collection, Sequence
from dataclasses import dataclass

from bayesbm import limits
from bayesbm.errors import InputError
from bayesbm.portfolio.sheet import Column, Sheet

LEAST_EXPOSURE = 1e-10
_DROP = "Correct them, or leave them out with --drop-invalid."
_FAR_FUTURE = 2099_01_01
_IN_FORCE = "For cover that is in force, give the last day of the data, as in --as-at 2024-12-31."
_MOST_ROWS = "As that is most rows, see whether it is the right column, and the right options."
AS_ASKED = "They were left out, as asked."


@dataclass(frozen=True)
class Fault:
    role: str
    problem: str
    test: str
    # For rows that may well be valid: what to do, in place of dropping them.
    advice: str = ""

    @classmethod
    def of_amount(cls, problem: str, test: str) -> "Fault":
        return cls("amount", problem, test, "Correct them, or use counts alone with --amount none.")


@dataclass(frozen=True)
class Complaint:
    """Rows that stop the reading, unless the user has asked for such rows to be dropped."""

    sheet: Sheet
    column: Column
    problem: str
    rows: int
    line: int
    advice: str = ""

    def text(self, quote: bool) -> str:
        return self.sheet.describe(self.column, self.rows, self.problem, self.line, quote)

    def way_out(self) -> str:
        rows = self.sheet.row_count()
        usual = _MOST_ROWS if 2 * self.rows > rows > 2 else _DROP
        return self.advice or usual


def refuse_or_warn(complaints: Sequence[Complaint], drop_invalid: bool) -> list[str]:
    """Raise the complaints as one error, or with `drop_invalid` return them as warnings.

    Warnings are saved with a fit, so they quote no cell.
    """
    if complaints and not drop_invalid:
        raise InputError(
            "\n".join(
                f"{complaint.text(quote=True)}\n{complaint.way_out()}" for complaint in complaints
            )
        )
    return [f"{complaint.text(quote=False)} {AS_ASKED}" for complaint in complaints]


def first_fault(faults: Sequence[Fault], first_code: int = 0) -> str:
    """Return the position of a row's first fault as SQL; NULL if it has none."""
    cases = " ".join(f"WHEN {f.test} THEN {n}" for n, f in enumerate(faults, start=first_code))
    return f"CASE {cases} END" if cases else "NULL::INTEGER"


def row_faults(roles: Collection[str], has_dates: bool) -> list[Fault]:
    """Return the faults that a row can have, in order of precedence.

    `has_dates` says that the exposure comes from start and end dates.
    """
    most, open_cell = limits.CLAIMS_PER_HISTORY, limits.OPEN_CELL
    faults = [
        Fault("start", "no date", "start IS NULL"),
        Fault("end", "no date", "finish IS NULL", f"Correct them. {_IN_FORCE}"),
        Fault("end", "a date far in the future", f"finish >= {_FAR_FUTURE}", _IN_FORCE),
        Fault("end", "a date before the start", "finish < start"),
        Fault("claims", "no number of claims", "claims IS NULL", "Fill them in, with 0 for none."),
        Fault("claims", "something other than a number", "isinf(claims)"),
        Fault("claims", "a negative number of claims", "claims < 0"),
        Fault("claims", "a fractional number of claims", "claims <> floor(claims)"),
        Fault(
            "claims",
            f"more claims than the limit of {most:,}",
            f"claims > {most}",
            "Is it a count?",
        ),
        Fault(
            "claims",
            f"an open count past the limit of {open_cell}",
            f"is_open AND claims > {open_cell}",
        ),
        Fault("exposure", "no exposure given", "exposure IS NULL"),
        Fault("exposure", "something other than a number", "isinf(exposure)"),
        Fault("exposure", "a negative exposure", "exposure < 0"),
        Fault("exposure", "an exposure past the limit of 100 million years", "exposure > 1e8"),
        Fault(
            "exposure",
            "claims but no exposure",
            f"claims > 0 AND exposure < {LEAST_EXPOSURE}",
            "If the end date is covered, give --end-is last-day." if has_dates else "",
        ),
        Fault.of_amount("claims but no amount", "claims > 0 AND amount IS NULL"),
        Fault.of_amount("something other than a number", "isinf(amount)"),
        Fault.of_amount(
            f"an amount past the limit of {limits.AMOUNT:,}", f"abs(amount) > {limits.AMOUNT}"
        ),
        Fault.of_amount("an amount but no claims", "claims = 0 AND amount > 0"),
        Fault("weight", "no number of policies", "weight IS NULL OR isinf(weight)"),
        Fault("weight", "a negative number of policies", "weight < 0"),
        Fault(
            "weight",
            "a fractional number of policies",
            "weight <> floor(weight)",
            "If the column holds years insured, give it as --exposure, with --weight none.",
        ),
        Fault("tariff", "no positive rate", "tariff IS NULL OR isinf(tariff) OR tariff <= 0"),
        Fault("period", "no year or date", "period IS NULL OR NOT abs(period) < 1e15"),
        Fault("period", "a fractional period", "period <> floor(period)"),
        Fault("policy", "no policy", "policy IS NULL"),
        Fault("policy", "an open count, which only a count table can have", "is_open"),
    ]
    if "weight" not in roles:
        advice = "Name the column of policies with --weight."
        faults.append(
            Fault("claims", "an open count, but there is no column of policies", "is_open", advice)
        )
    return [fault for fault in faults if fault.role in roles]


def factor_faults(
    numeric: dict[str, bool], banded: Collection[str], fill_blanks: bool
) -> list[Fault]:
    """Return the faults that a factor's cell can have. They are tested per segment, not per row."""
    faults = []
    for position, (name, is_numeric) in enumerate(numeric.items()):
        cell = f"f{position}"
        if is_numeric:
            advice = f'Correct them, or if its numbers are labels, give --categorical "{name}".'
            faults.append(Fault(cell, "no number", f"{cell} IS NULL"))
            faults.append(Fault(cell, "something other than a number", f"isinf({cell})", advice))
            continue
        problem = "something other than a number" if name in banded else "an error for a level"
        faults.append(Fault(cell, problem, f"is_error(label_of({cell}))"))
        if not fill_blanks:
            advice = "Fill them in, or make them a level, as in --blank-level unknown."
            faults.append(Fault(cell, "no level", f"label_of({cell}) IS NULL", advice))
    return faults
