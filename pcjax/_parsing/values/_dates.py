"""Dates, however they are written or stored."""

import datetime
import re

import numpy as np
import pandas as pd

DAY = 86_400e6  # in microseconds, which is what a moment is counted in from 1970
DAY_MONTH = re.compile(r"(\d{1,2})([./-])(\d{1,2})[./-](\d{4}|\d\d)(?!\d)(.*)")
YEAR_FIRST = re.compile(r"(\d{4})[./-](\d{1,2})[./-](\d{1,2})(.*)")
NAMED = re.compile(r"(\d{1,2})[ ./-]?([A-Za-z]{3,9})[ ./-]?(\d{4}|\d\d)(?!\d):?(.*)")
NAME_FIRST = re.compile(r"([A-Za-z]{3,9})[ ./-](\d{1,2}),?[ ./-](\d\d)()")
WORDY = re.compile(r"(?=.*(?<!\d)\d{4}(?!\d))(?=.*(?<!\d)\d\d?(?!\d)).*[A-Za-z]{3}.*")
PARTIAL = re.compile(
    r"\d{4}[/-](\d\d?|UNK?|XX|-)?([/-](UNK?|XX|-|\d\d))?"
    r"|((UNK?|XX)[ /-]?)?([A-Za-z]{3,9}[ /-]?|\d\d?[/-])\d{4}",
    re.IGNORECASE,
)
# The origin, and the microseconds in a unit.
_COUNTED = {
    "excel": ("1899-12-30", DAY),
    "excel1904": ("1904-01-01", DAY),
    "sas": ("1960-01-01", DAY),
    "stata": ("1960-01-01", DAY),
    "r": ("1970-01-01", DAY),
    "spss": ("1582-10-14", 1e6),
    "unix": ("1970-01-01", 1e6),
}
PACKED = {"yyyymmdd": "%Y%m%d", "ddmmyyyy": "%d%m%Y", "mmddyyyy": "%m%d%Y", "yymmdd": "%y%m%d"}
SCHEMES = (*_COUNTED, *PACKED, "none")
EARLIEST, LATEST = (np.datetime64(year, "us").astype(float) for year in ("1800", "2200"))


def is_date(cell: object) -> bool:
    if isinstance(cell, str):
        return any(
            p.fullmatch(cell) for p in (DAY_MONTH, YEAR_FIRST, NAMED, NAME_FIRST, WORDY, PARTIAL)
        )
    return isinstance(cell, datetime.date | np.datetime64)


def has_zone(cell: object) -> bool:
    if isinstance(cell, str):
        return bool(re.search(r":\d\d(\.\d+)? ?(Z|UTC|GMT|[+-]\d\d(:?\d\d)?)$", cell))
    return getattr(cell, "tzinfo", None) is not None


def full_year(digits: str) -> int:
    return int(digits) + (0 if len(digits) == 4 else 2000 if int(digits) < 69 else 1900)


def moment_of(cell: str | datetime.date | np.datetime64, on_wall_clock: bool) -> float:
    try:
        stamp = pd.Timestamp(cell)
        stamp = stamp.tz_localize(None) if on_wall_clock else stamp
    except (ValueError, OverflowError):
        return np.nan
    return np.nan if pd.isna(stamp) else float(stamp.as_unit("us").asm8.astype(np.int64))


def from_numbers(numbers: np.ndarray, scheme: str) -> np.ndarray:
    if scheme in _COUNTED:
        origin, unit = _COUNTED[scheme]
        return np.datetime64(origin, "us").astype(float) + np.round(numbers * unit)
    whole = (
        (numbers >= 10 ** (len(scheme) - 2)) & (numbers < 10 ** len(scheme)) & (numbers % 1 == 0)
    )
    codes, distinct = pd.factorize(np.where(whole, numbers, np.nan))
    digits = [f"{x:0{len(scheme)}.0f}" for x in distinct]
    days = pd.to_datetime(digits, format=PACKED[scheme], errors="coerce")
    moments = np.where(days.isna(), np.nan, days.as_unit("us").asi8)
    return np.append(moments, np.nan)[codes]
