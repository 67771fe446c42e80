"""Dates and durations that are stored as counts, such as "hours since 2021-01-01"."""

import re
from typing import Any

import numpy as np

from blockmvn import messages
from blockmvn.formats.decoding import TIME_UNITS, Attributes, text_of
from blockmvn.tiles.grid import Array

_NANOSECONDS = dict(
    zip(TIME_UNITS, (86400 * 10**9, 3600 * 10**9, 60 * 10**9, 10**9, 10**6, 10**3, 1), strict=True)
)
_TICKS = {"s": 10**9, "ms": 10**6, "us": 10**3, "ns": 1}
_SINCE = re.compile(
    r"(?P<unit>\w+) +since +(?P<year>-?\d{1,4})(?:-(?P<month>\d\d?)(?:-(?P<day>\d\d?))?)?"
    r"(?:[ T]+(?P<hour>\d\d?)(?::(?P<minute>\d\d?)(?::(?P<second>\d\d?)(?:\.(?P<part>\d*))?)?)?)?"
    r" *(?:Z|UTC|GMT)? *(?:(?P<sign>[+-])(?P<east>\d\d?):?(?P<minutes_east>\d\d)?)?",
    re.IGNORECASE,
)
_REFORM = np.datetime64("1582-10-15")
"""Before this day the standard calendar is the Julian one, which NumPy does not have."""


def time_kind(attributes: Attributes) -> str | None:
    """Whether the numbers are "dates", "durations" or neither."""
    units = text_of(attributes, "units")
    if re.match(r"\w+ +since +-?\d", units):
        return "dates"
    lasting = units in TIME_UNITS and text_of(attributes, "dtype").startswith("timedelta64")
    return "durations" if lasting else None


def _durations(counts: Array, unit: int, extra: int = 0) -> Array:
    """`counts` of `unit` nanoseconds and `extra` more, in the coarsest ticks that hold them."""
    if counts.dtype.kind in "iu":
        code = next(code for code, tick in _TICKS.items() if not unit % tick and not extra % tick)
        ticks = counts.astype(np.int64) * (unit // _TICKS[code])
    else:
        # Whole units apart from the rest, so that no digit is lost where NumPy has no long double.
        whole = np.floor(counts)
        rest = (counts - whole).astype(np.float64) * unit
        slack = np.spacing(np.abs(counts)).astype(np.float64) * unit
        for code, tick in _TICKS.items():  # noqa: B007
            fits = not unit % tick and not extra % tick
            if fits and (np.abs(rest - np.rint(rest / tick) * tick) <= slack).all():
                break
        ticks = whole.astype(np.int64) * (unit // tick) + np.rint(rest / tick).astype(np.int64)
    return np.asarray(ticks + extra // _TICKS[code]).astype(f"m8[{code}]")


def _gregorian(counts: Array, units: str, calendar: str) -> Array | None:
    match = _SINCE.fullmatch(units)
    unit = match and _NANOSECONDS.get(match["unit"].lower().removesuffix("s") + "s")
    if not (match and unit) or calendar not in ("standard", "gregorian", "proleptic_gregorian"):
        return None
    year, month, day = (int(match[key] or 1) for key in ("year", "month", "day"))
    hour, minute, second, east, minutes_east = (
        int(match[key] or 0) for key in ("hour", "minute", "second", "east", "minutes_east")
    )
    minute -= (60 * east + minutes_east) * (-1 if match["sign"] == "-" else 1)
    start = np.datetime64(f"{year:04}-{month:02}-{day:02}", "s")
    start += np.timedelta64(3600 * hour + 60 * minute + second, "s")
    since = _durations(counts, unit, int((match["part"] or "").ljust(9, "0")[:9]))
    # NumPy wraps around where a date is beyond the reach of its ticks.
    reach = (abs(start.astype(float)) + np.abs(counts.astype(float)).max() * unit / 1e9) * 1e9
    if reach / _TICKS[np.datetime_data(since.dtype)[0]] >= 2**63:
        return None
    dates: Array = start + since
    early = min(start, dates.min().astype("M8[s]")) < _REFORM
    return None if early and calendar != "proleptic_gregorian" else dates


def _calendar_dates(counts: Array, units: str, calendar: str) -> Array:
    cftime = messages.require("cftime", "netcdf", f"a date in the {calendar} calendar")
    dates = cftime.num2date(counts, units, calendar, only_use_cftime_datetimes=True)
    if calendar in ("standard", "gregorian") and min(dates).year > 1582:
        return np.array([date.isoformat() for date in dates], "M8[us]")
    return np.asarray(dates)


def times_from(counts: Array, attributes: Attributes) -> Array:
    """As datetime64 or timedelta64, or as cftime's dates in other calendars. NaN is NaT."""
    known, units = ~np.isnan(counts), text_of(attributes, "units")
    if not known.any():
        return counts
    times: Any
    if time_kind(attributes) == "durations":
        times = _durations(counts[known], _NANOSECONDS[units])
    else:
        calendar = text_of(attributes, "calendar").lower() or "standard"
        try:
            times = _gregorian(counts[known], units, calendar)
            times = _calendar_dates(counts[known], units, calendar) if times is None else times
        except (ValueError, OverflowError):
            # Such as "years since". The units go into the labels, so other units do not match.
            return np.array([f"{count} {units}" for count in counts.tolist()], object)
    result = np.full(len(counts), None, times.dtype)
    result[known] = times
    return result
