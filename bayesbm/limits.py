"""Sizes past which a request is refused before any work is done."""

from bayesbm.errors import InputError

YEARS = 100
CLAIMS = 1_000
TABLE_CELLS = 5_000
DRAWS = 40_000
CELL_DRAWS = 20_000_000
CLAIMS_PER_HISTORY = 10_000
AMOUNT = 1_000_000_000_000_000
OPEN_CELL = 200
HISTORIES = 5_000_000
LEVELS = 500
COEFFICIENTS = 1_000
DESIGN_ENTRIES = 50_000_000
CLASSES = 250
GRID_POINTS = 10_000
SMALL_TABLE_COLUMNS = 300
EXPERTS = 500
CONDITIONS = 20
CONSTRAINTS = 500
MOMENT_CLASS_CELLS = 500
BALANCED_CLASS_CLAIMS = 10
PERIODS = 100_000
PERIOD_ROWS = 10_000_000
COLUMNS = 2_000
LINE_CHARACTERS = 10_000_000
WORKBOOK_BYTES = 1_024_000_000
SHEET_CELLS = 20_000_000
STUDY_FILE_BYTES = 1_000_000
STUDY_STEPS = 200
SIMULATED_ROWS = 50_000_000


def enforce(what: str, size: float, limit: int, way_out: str = "") -> None:
    if size > limit:
        raise InputError(f"{what}: {size:,.0f} is past the limit of {limit:,}. {way_out}".strip())
