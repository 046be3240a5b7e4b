"""Tables from SAS, Stata and SPSS, and in Parquet."""

import functools
import io
import re
from collections.abc import Mapping

import numpy as np
import pandas as pd

from pcjax._core.errors import DataError, missing_extra
from pcjax._core.limits import LIMITS
from pcjax._core.names import Label, as_label, fold
from pcjax._parsing.formats._sheet import Request, Sheet, check_size, sheet_of
from pcjax._parsing.values._cells import Cells, Faulty, cells_of

READERS = {".sas7bdat": "sas7bdat", ".xpt": "xport", ".dta": "dta", ".sav": "sav", ".zsav": "sav"}
_SAS_DAYS = (
    r"DATE|DAY|DOWNAME|(DDMMYY|MMDDYY|YYMMDD|MMYY|YYMM|YYQR?)[BCDNPS]?|JUL(DAY|IAN)|MON(NAME|TH|YY)"
    r"|QTRR?|WEEK(DAT[EX]|DAY|[UVW])|WORDDAT[EX]|YEAR|YYMON|YYWEEK[UVW]|(E|B|IS)8601DA|NLDATE\w*"
    r"|(?![A-Z]{3}DFDT)[A-Z]{3}DF[A-Z]+|MINGUO|NENGO|HE?B?DATE|PDJUL[GI]"
)
_SAS_SECONDS = r"DATETIME|DATEAMPM|DT[A-Z]+|MDYAMPM|(E|B|IS)8601(D[NTXZ]|LX)|NLDATM\w*|[A-Z]{3}DFDT"
# By format: the origin, or None for a duration, and the seconds in a unit.
_CLOCKS: dict[str, list[tuple[str, str | None, float]]] = {
    "dta": [(r"%-?t?d.*", "1960-01-01", 86400), (r"%-?t[cC].*", "1960-01-01", 1e-3)],
    "sav": [
        (r"([AEJS]?DATE|QYR|MOYR|WKYR|DATETIME|YMDHMS)[\d.]*", "1582-10-14", 1),
        (r"[DM]?TIME[\d.]*", None, 1),
    ],
    "xport": [
        (rf"({_SAS_SECONDS})[\d.]*", "1960-01-01", 1),
        (rf"({_SAS_DAYS})[\d.]*", "1960-01-01", 86400),
        (r"(TIME|TIMEAMPM|TOD|HHMM|HOUR|MMSS|(E|B|IS)8601T[MZ])[\d.]*", None, 1),
    ],
}
_NO_ANSWER = re.compile(r"missing|unknown|refused|not (done|known|recorded|app)|don.?t know|^n/?a$")


def as_moments(values: np.ndarray, origin: str | None, seconds: float) -> np.ndarray:
    spans = np.round(np.clip(values * seconds, -1e12, 1e12) * 1e6).astype("timedelta64[us]")
    return spans if origin is None else np.datetime64(origin, "us") + spans


def labelled_cells(column: pd.Series, labels: Mapping[Label, str], request: Request) -> Cells:
    codes, stored = pd.factorize(column.mask(column == ""), sort=True)
    if all(code in labels for code in stored):
        names = np.array([labels[code].strip() for code in stored], object)
        codes = np.append(
            np.where(pd.Index(names).isin(request.missing), -1, range(len(names))), -1
        )[codes]
        return Cells(codes, names, categorical=True, stored=np.asarray(stored))
    # Labels on only some values are remarks on a number, not the names of categories.
    reason = "That code stands for no answer. Make it a missing value."
    absent = {c: text for c, text in labels.items() if _NO_ANSWER.search(fold(text))}
    cells = [
        Faulty.because(f"{as_label(c)}: {absent[c]}", reason) if c in absent else c for c in column
    ]
    return cells_of(np.array(cells, object) if absent else column, request.missing)


def _check_transport(content: bytes, record: int) -> None:
    """The format does not say how many rows it has, so a cut file reads as a shorter one."""
    start = content.find(b"HEADER RECORD*******OBS") + 80
    if content.count(b"HEADER RECORD*******MEMB") > 1:
        raise DataError("The transport file holds several data sets. Export each to its own.")
    if len(content) % 80 or content[len(content) - (len(content) - start) % record :].strip():
        raise DataError(
            "The transport file is cut short: its length is no multiple of 80, or it ends within "
            "a row. Copy or export it again."
        )


def load_statistical(content: bytes, suffix: str, request: Request) -> Sheet:
    try:
        import pyreadstat
    except ImportError:
        raise missing_extra("Reading SAS, Stata and SPSS files", "statfiles") from None
    kind = READERS[suffix]
    request.ledger.reading.form += {"dta": "Stata", "sav": "SPSS"}.get(kind, "SAS")
    read = functools.partial(getattr(pyreadstat, f"read_{kind}"), encoding=request.options.encoding)
    meta = read(io.BytesIO(content), metadataonly=True)[1]
    check_size(meta.number_rows or 0, meta.number_columns)
    if kind == "xport":
        _check_transport(content, sum(meta.variable_storage_width.values()))
    frame, meta = read(
        io.BytesIO(content), row_limit=LIMITS["rows"] + 1, disable_datetime_conversion=True
    )
    labels = meta.column_names_to_labels.items()
    request.ledger.reading.labels = {name: label.strip() for name, label in labels if label}
    singles = [name for name, own in meta.readstat_variable_types.items() if own == "float"]
    sheet = sheet_of(frame.astype(dict.fromkeys(singles, np.float32)), request, numbered=True)
    for index, name in enumerate(sheet.names):
        style = meta.original_variable_types.get(name) or ""
        clocks = _CLOCKS.get(kind, _CLOCKS["xport"]) * (frame[name].dtype != object)
        if clock := next((c for c in clocks if re.fullmatch(c[0], style, re.IGNORECASE)), None):
            moments = as_moments(frame[name].to_numpy(float), *clock[1:])
            sheet.columns[index] = cells_of(moments)._replace(scale=style)
        elif kind == "dta" and (period := re.match(r"%-?t([wmqhb])", style)):
            sheet.columns[index] = sheet.columns[index]._replace(scale=f"%t{period[1]}")
        elif name in meta.variable_value_labels:
            sheet.columns[index] = labelled_cells(
                frame[name], meta.variable_value_labels[name], request
            )
    return sheet


def load_parquet(content: bytes, request: Request) -> Sheet:
    try:
        from pyarrow import parquet
    except ImportError:
        raise missing_extra("Reading Parquet", "parquet") from None
    request.ledger.reading.form += "Parquet"
    meta = parquet.read_metadata(io.BytesIO(content))
    check_size(meta.num_rows, meta.num_columns)
    return sheet_of(pd.read_parquet(io.BytesIO(content)), request, numbered=True)
