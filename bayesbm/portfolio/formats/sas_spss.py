"""SAS and SPSS files, through pyreadstat."""

import mmap
import re
from pathlib import Path

import pandas as pd

from bayesbm.errors import InputError
from bayesbm.portfolio.formats.frames import Labelled, NamedColumns
from bayesbm.portfolio.formats.recognition import Format
from bayesbm.portfolio.formats.statistical import (
    SECONDS_A_DAY,
    dates_from,
    loading,
    optional_library,
    with_value_labels,
)

_READERS: dict[Format, str] = {
    "SAS": "read_sas7bdat",
    "SAS transport": "read_xport",
    "SPSS": "read_sav",
    "SPSS portable": "read_por",
}
_EPOCHS = {"SAS": "1960-01-01", "SPSS": "1582-10-14"}
# A date is a number with one of these display formats, here with its units in a day. pyreadstat
# knows only the commonest, and would give the others as plain numbers.
_DATE_FORMATS = {
    "SAS": {
        r"DATE|DAY|DOWNAME|JUL(DAY|IAN)|MON(NAME|TH|YY)|QTRR?|(WEEK|WORD)DAT[EX]|WEEK(DAY|[UVW])"
        r"|YEAR|YYMON|(DDMMYY|MMDDYY|YYMMDD|MMYY|YYMM|YYQR?)[BCDNPS]?|(B|E|IS)8601DA|NLDATE[A-Z]*"
        r"|[A-Z]{3}DF(DD|DE|MY|WDX|WKX)": 1,
        r"DATETIME|(DATE|MDY)AMPM|DT(DATE|MONYY|WKDATX|YEAR|YYQC)|(B|E|IS)8601(D[NTXZ]|LX)"
        r"|NLDATM[A-Z]*|[A-Z]{3}DFDT": SECONDS_A_DAY,
    },
    "SPSS": {r"[AEJS]?DATE|DATETIME|YMDHMS|MOYR|QYR|WKYR": SECONDS_A_DAY},
}
_TRANSPORT_RECORD = 80
_TRANSPORT_MEMBER = b"HEADER RECORD*******MEMB"


def read_sas_or_spss(path: Path, form: Format, encoding: str | None) -> NamedColumns:
    """Read a SAS or SPSS file. Values that it declares to be missing become empty cells."""
    program = form.split()[0]
    reader = getattr(optional_library("pyreadstat", path, program), _READERS[form])
    settings = {"encoding": encoding} if encoding and form != "SPSS portable" else {}
    with loading(path, program):
        if form == "SAS transport":
            _check_transport(path)
        frame, metadata = reader(str(path), disable_datetime_conversion=True, **settings)

    def column(name: str, values: pd.Series) -> pd.Series | Labelled:
        display = metadata.original_variable_types.get(name) or ""
        for names, units in _DATE_FORMATS[program].items():
            if re.fullmatch(rf"(?i)({names})\d*\.?\d*", display) and values.dtype.kind == "f":
                return dates_from(values / units, _EPOCHS[program])
        return with_value_labels(values, metadata.variable_value_labels.get(name, {}))

    return [(name, column(name, values)) for name, values in frame.items()]


def _check_transport(path: Path) -> None:
    """Refuse a transport file that has several tables or is cut short.

    The format does not state its number of rows, so either would pass unnoticed.
    """
    with path.open("rb") as file, mmap.mmap(file.fileno(), 0, access=mmap.ACCESS_READ) as content:
        if content.find(_TRANSPORT_MEMBER) != content.rfind(_TRANSPORT_MEMBER):
            raise InputError(f"{path.name} holds several tables. Export the one to read by itself.")
        if len(content) % _TRANSPORT_RECORD:
            raise InputError(f"{path.name}: the file is cut short. Save or copy it again.")
