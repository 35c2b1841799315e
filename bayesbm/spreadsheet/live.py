"""A calculator's form and formulas as plain data, for a page that works them out itself."""

from dataclasses import dataclass, field

from xlsxwriter.worksheet import Worksheet

# A constant, a blank, or a formula as {"formula": text}.
Content = float | str | dict[str, str] | None


class Sheet(Worksheet):
    """A worksheet that also keeps what is written to it, by column."""

    def __init__(self) -> None:
        super().__init__()
        self.contents: dict[int, list[Content]] = {}

    def keep(self, row: int, column: int, content: Content) -> None:
        cells = self.contents.setdefault(column, [])
        cells += [None] * (row + 1 - len(cells))
        cells[row] = content


@dataclass(frozen=True)
class Field:
    # "number" or "choice" for an input; "result", "problem" or "warning" for an output.
    kind: str
    name: str
    cell: str
    label: str = ""
    hint: str = ""
    start: float | str = ""
    choices: tuple[str, ...] = ()
    decimals: int = 0


@dataclass
class Group:
    heading: str
    remarks: list[str] = field(default_factory=list)
    fields: list[Field] = field(default_factory=list)
    # The headings of a grid of inputs, and its labelled rows. It stands before the fields.
    columns: list[str] = field(default_factory=list)
    rows: list[tuple[str, list[Field]]] = field(default_factory=list)


@dataclass(frozen=True)
class LiveForm:
    groups: list[Group]
    # By sheet and column number.
    sheets: dict[str, dict[int, list[Content]]]
    notes: list[str]
