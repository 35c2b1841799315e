"""The options that say how to read a claims file."""

import datetime

from bayesbm.study.settings.setting import Label, Names, Numbers, Setting, Shares, group

_COLUMNS = group(
    "Columns of the data",
    policy=Setting(
        Names,
        "Names the column that identifies a policy, or several that do so together. Obvious "
        'columns are guessed, and "none" turns any guess off, here and below.',
        "fleet,vehicle",
    ),
    period=Setting(
        str,
        "Names the column with each row's year, quarter, month or date.",
        "year",
    ),
    claims=Setting(
        str,
        "Names the column with each row's number of claims.",
        "nclaims",
    ),
    exposure=Setting(
        str,
        "Names the column with the time insured. Without one a row lasts a year, or with "
        '"whole-period" its month or quarter.',
        "days",
    ),
    exposure_unit=Setting(
        str,
        "Says whether that column is in years (the default), months or days.",
        "days",
    ),
    start=Setting(
        str,
        "Names the column with the first day of a row's cover. Alone, it orders the rows and "
        "places listed claims.",
        "from",
    ),
    end=Setting(
        str,
        "Names the column with the end of a row's cover, which with --start gives the exposure.",
        "until",
    ),
    end_is=Setting(
        str,
        "Says whether that date is the last-day of cover or the day-after. By default the rows "
        "that last a whole year decide.",
        "day-after",
    ),
    as_at=Setting(
        str | datetime.date,
        "Gives the last day of the data. Cover is cut there, and an empty end date is cover in "
        "force.",
        "2024-12-31",
    ),
    year_starts=Setting(
        str,
        "Gives the month and day on which the policy year begins, for listings and for the "
        "backtest.",
        "07-01",
    ),
    amount=Setting(
        str,
        "Names the column with what the claims cost, so that premiums are in money.",
        "paid",
    ),
    amount_is=Setting(
        str,
        "Says whether an amount is the total of a row's claims (the default) or their average.",
        "average",
    ),
    weight=Setting(
        str,
        "Names the column with the number of policies in each row of a count table.",
        "policies",
    ),
    tariff=Setting(
        str,
        "Names a column with an existing a priori rate, which the model multiplies.",
        "base_rate",
    ),
)
_FACTORS = group(
    "Rating factors",
    factors=Setting(
        Names,
        "Names the rating factors. Text is read as levels, a number enters as a straight line, "
        "and a:b crosses two.",
        "region,age",
    ),
    categorical=Setting(
        Names,
        "Names factors whose numbers are labels. They need not be in --factors too.",
        "zone",
    ),
    bands=Setting(
        Names | dict[str, Numbers],
        'Cuts a numeric factor into bands, each holding its lower edge. With "age=auto" the fit '
        "chooses the edges.",
        "age=25,35,60",
        repeated="bands",
    ),
    smooth=Setting(
        Names,
        "Lets these numeric factors follow a curve in place of a line.",
        "age,power",
    ),
    blank_level=Setting(
        str,
        "Gives the level that a factor's empty cells form. Without it, they stop the run.",
        "unknown",
    ),
)
_INCOMPLETE = group(
    "Incomplete years",
    reported=Setting(
        Shares,
        "Gives the share of each year's claims that has been reported so far. Other years are "
        'complete, and "all" says that every year is.',
        "2023=95%,2024=80%",
        repeated="reported",
    ),
    paid=Setting(
        Shares,
        "Gives the share of the reported claims' final cost that each year's amounts hold. Other "
        'years are complete, and "all" says that every year is.',
        "2023=90%,2024=60%",
        repeated="paid",
    ),
)
_LISTING = group(
    "A listing of claims",
    claims_file=Setting(
        str,
        "Names a file of claims or payments, which is joined to the policies by policy and date.",
        "claims.csv",
    ),
    claims_sheet=Setting(
        str,
        "Names the listing's sheet in a workbook.",
        "Claims",
    ),
    claim_id=Setting(
        str,
        "Names the listing's column that joins several payments into one claim. Add the year if "
        "the numbers begin again each year.",
        "claim,year",
    ),
    claim_count=Setting(
        str,
        "Names the listing's column with the number of claims in a row.",
        "claim_nb",
    ),
    claim_date=Setting(
        str,
        "Names the listing's column with the date or the year of a claim.",
        "occurred",
    ),
    negatives=Setting(
        str,
        "Says whether a listed negative amount without an identifier or a count is one of the "
        "recoveries or of the claims.",
        "recoveries",
    ),
    drop_unmatched=Setting(
        bool,
        "Leaves out listed claims that no policy row covers, and accounts for them.",
    ),
)
_FILE = group(
    "The file and its rows",
    only=Setting(
        Names | dict[str, Label | list[Label]],
        "Keeps only the rows with this value, in whichever file has the column.",
        "cover=TPL",
        repeated="only",
    ),
    sheet=Setting(
        str,
        "Names the sheet to read in a workbook.",
        "Policies",
    ),
    encoding=Setting(
        str,
        "Gives the code page of a text file that leaves it open.",
        "cp1250",
    ),
    decimal=Setting(
        str,
        "Gives the decimal mark, a point or a comma, where the numbers leave it open.",
        ",",
    ),
    date_order=Setting(
        str,
        "Says whether dates are dmy or mdy, where they leave it open.",
        "dmy",
    ),
    open_cell=Setting(
        str,
        "Says whether a count such as 8+ is a tail (the default) or exact.",
        "exact",
    ),
    repeats=Setting(
        str,
        "Says whether to add or to drop the rows that overfill a policy's period.",
        "drop",
    ),
    totals=Setting(
        str,
        "Says whether to keep or to drop the rows that are labelled as totals, whatever their "
        "sums.",
        "drop",
    ),
    drop_invalid=Setting(
        bool,
        "Leaves out invalid rows and lists them. Without it, they stop the run.",
    ),
)
DATA = _COLUMNS | _FACTORS | _INCOMPLETE | _LISTING | _FILE
