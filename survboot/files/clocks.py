"""Dates, times and durations as the numbers that Stata, SPSS and SAS store.

These programs store a plain number, and only its display format says what it counts.

| Program | Counts from     | A date in      | A moment or a time in |
|---------|-----------------|----------------|-----------------------|
| Stata   | 1 January 1960  | days, or weeks | milliseconds          |
| SPSS    | 14 October 1582 | seconds        | seconds               |
| SAS     | 1 January 1960  | days           | seconds               |

Stata may also count a date in months, quarters, half-years or years. Arrays called `moments` hold
microseconds, since 1970 for dates and since midnight for times of day.
"""

import re
from datetime import date
from typing import Any, Literal

import numpy as np
import polars as pl

from survboot.files.temporal import (
    DAY,
    MILLISECOND,
    NANOSECONDS_PER_MICROSECOND,
    SECOND,
    microseconds,
    midnight_of,
)

_Array = np.typing.NDArray[Any]
_Meaning = Literal["date", "datetime", "time", "duration"]

_EPOCHS = {"sav": date(1582, 10, 14), "dta": date(1960, 1, 1), "xpt": date(1960, 1, 1)}
# Each program's display formats. The first pattern that matches gives the meaning.
_DISPLAY_PATTERNS: dict[str, dict[_Meaning, str]] = {
    "dta": {
        "date": r"%-?(t[dwmqhy]|d).*",
        "time": r"%-?t[cC](HH|Hh|hH|hh|MM|mm|SS|ss|\.s+|[aA]\.?[mM]\.?|[:_.+]|!.)+",
        "datetime": r"%-?t[cC].*",
    },
    "sav": {
        "date": r"([AEJS]?DATE|QYR|MOYR|WKYR)[\d.]*",
        "datetime": r"(DATETIME|YMDHMS)[\d.]*",
        "time": r"M?TIME[\d.]*",
        "duration": r"DTIME[\d.]*",
    },
    "xpt": {
        "datetime": r"(DATETIME|DATEAMPM|MDYAMPM|DT(DATE|MONYY|WKDATX|YEAR|YYQC)|NLDATM[A-Z]*"
        r"|([BE]|IS)8601(D[NTXZ]|LX)|EURDFDT)[\d.]*",
        "time": r"(TIME|TIMEAMPM|TOD|HHMM|MMSS|HOUR|NLTIM(E|AP)|([BE]|IS)8601(T[MXZ]|LZ))[\d.]*",
        "date": r"(DATE|(DDMMYY|MMDDYY|YYMMDD|MMYY|YYMM|YYQR?)[BCDNPS]?|MONYY|YYMON|YEAR|QTRR?"
        r"|MONTH|MONNAME|DAY|DOWNAME|JULDAY|JULIAN|(WEEK|WORD)DAT[EX]|WEEK(DAY|[UVW])"
        r"|NLDATE[A-Z]*|EURDF[A-Z]+|([BE]|IS)8601DA|MINGUO|NENGO)[\d.]*",
    },
}
# The formats that are written for a column which brings none. Stata has none for durations.
_DEFAULT_DISPLAYS: dict[str, dict[_Meaning, str]] = {
    "dta": {"date": "%td", "datetime": "%tc", "time": "%tcHH:MM:SS"},
    "sav": {"date": "DATE11", "datetime": "DATETIME20", "time": "TIME8", "duration": "DTIME14"},
    "xpt": {"date": "DATE9", "datetime": "DATETIME20", "time": "TIME8", "duration": "TIME16"},
}
_MEANING_OF_TYPE: dict[object, _Meaning] = {
    pl.Date: "date",
    pl.Datetime: "datetime",
    pl.Time: "time",
    pl.Duration: "duration",
}

# Python's dates run from the year 1 to the year 9999.
_START_OF_CALENDAR = midnight_of(date.min)
_END_OF_CALENDAR = midnight_of(date.max) + DAY
_MOST_MICROSECONDS = 2.0**61  # More might overflow a 64-bit integer.
_ROUND_TRIP_TOLERANCE = 4  # microseconds

# The months in each period of Stata's %tm, %tq, %th and %ty.
_MONTHS_PER_PERIOD = {"m": 1, "q": 3, "h": 6, "y": 12}
_STATA_FIRST_YEAR = 1960
_YEARS_FROM_1960_TO_1970 = 10
_STATA_WEEKS_PER_YEAR = 52
_WEEK = 7 * DAY

# A leap second came just before 1 January, or just before 1 July, of these years.
_JANUARY_LEAPS = (*range(1973, 1981), 1988, 1990, 1991, 1996, 1999, 2006, 2009, 2017)
_JULY_LEAPS = (1972, 1981, 1982, 1983, 1985, 1992, 1993, 1994, 1997, 2012, 2015)
_MIDNIGHTS_AFTER_LEAPS = np.sort(
    [midnight_of(date(year, 1, 1)) for year in _JANUARY_LEAPS]
    + [midnight_of(date(year, 7, 1)) for year in _JULY_LEAPS]
)


class Clock:
    """How one display format of one program counts time. `kind` is "dta", "sav" or "xpt"."""

    def __init__(self, kind: str, display: str, meaning: _Meaning) -> None:
        self.kind = kind
        self.display = display
        self.meaning = meaning
        # In Stata, the letter after %t names the unit, such as w for weeks.
        self._stata_unit = display.lstrip("%-t")[:1] if kind == "dta" else ""
        self._tick = _tick_of(kind, meaning)
        has_date = meaning in ("date", "datetime")
        self._origin = midnight_of(_EPOCHS[kind]) if has_date else 0
        # Stata's %tC counts leap seconds, and its %tc does not.
        self._counts_leap_seconds = has_date and self._stata_unit == "C"

    @classmethod
    def for_display(cls, kind: str, display: str) -> "Clock | None":
        """Return the clock of a display format, or None if the format shows a plain number."""
        if kind != "dta":  # Only Stata tells capitals from small letters.
            display = display.upper()
        for meaning, pattern in _DISPLAY_PATTERNS[kind].items():
            if re.fullmatch(pattern, display):
                return cls(kind, display, meaning)
        return None

    @classmethod
    def for_type(cls, kind: str, dtype: pl.DataType) -> "Clock | None":
        """Return the program's usual clock for a type of column, or None if it has none."""
        display = _DEFAULT_DISPLAYS[kind].get(_MEANING_OF_TYPE[dtype.base_type()])
        return cls.for_display(kind, display) if display else None

    def read(self, numbers: pl.Series) -> pl.Series:
        """Return the dates, times or durations that a column of stored numbers stands for.

        The numbers stay as they are if any could not be written back, such as the code 99999999 in
        a column of dates.
        """
        moments = self._exact_moments(numbers)
        if moments is None:
            return numbers
        meaning = self.meaning
        # A format may show only the date of values that have a time too.
        if meaning == "date" and (moments % DAY).any():
            meaning = "datetime"
        if meaning == "time" and ((moments < 0) | (moments >= DAY)).any():
            if self.kind == "dta":  # In Stata this is a moment of which only the time is shown.
                return self._with_date().read(numbers)
            meaning = "duration"  # SPSS and SAS show 26:30 under a format for times.
        column = pl.Series(numbers.name, moments).set(numbers.is_null(), None)
        return _cast_microseconds(column, meaning)

    def store(self, column: pl.Series) -> pl.Series:
        """Return the numbers that the program stores for a column of dates, times or durations."""
        shows_only_time = self.meaning == "time" and column.dtype == pl.Datetime
        clock = self._with_date() if shows_only_time else self
        numbers = clock._to_numbers(microseconds(column))
        return pl.Series(column.name, numbers, pl.Float64).set(column.is_null(), None)

    def _with_date(self) -> "Clock":
        """Return the clock that reads this format for times as moments with a date."""
        return Clock(self.kind, self.display, "datetime")

    def _exact_moments(self, numbers: pl.Series) -> _Array | None:
        """Return the moments, with 0 for a missing one, or None unless all give their numbers."""
        stored = numbers.cast(pl.Float64).fill_null(0).to_numpy()
        is_present = numbers.is_not_null().to_numpy()
        if not (np.abs(stored) * self._tick < _MOST_MICROSECONDS).all():
            return None
        moments = np.where(is_present, self._to_moments(stored), 0)
        in_calendar = (moments >= _START_OF_CALENDAR) & (moments < _END_OF_CALENDAR)
        round_trip_error = np.abs(self._to_numbers(moments) - stored) * self._tick
        is_exact = in_calendar & (round_trip_error < _ROUND_TRIP_TOLERANCE)
        return moments if is_exact[is_present].all() else None

    def _to_moments(self, stored: _Array) -> _Array:
        whole_ticks = np.floor(stored).astype(np.int64)
        if self._stata_unit in _MONTHS_PER_PERIOD:
            return _periods_to_moments(whole_ticks, self._stata_unit)
        if self._stata_unit == "w":
            return _weeks_to_moments(whole_ticks)

        moments = self._origin + whole_ticks * self._tick
        if (stored != whole_ticks).any():
            moments += self._microseconds_after(whole_ticks, stored)
        return _without_leap_seconds(moments) if self._counts_leap_seconds else moments

    def _microseconds_after(self, whole_ticks: _Array, stored: _Array) -> _Array:
        remainder = (stored - whole_ticks) * self._tick
        # Seconds since 1582 resolve only 2 microseconds. A value that is as near to a whole
        # millisecond as a float can be is therefore that millisecond.
        nearest_millisecond = remainder.round(-3)
        resolution = np.spacing(np.abs(stored)) * self._tick
        is_millisecond = np.abs(remainder - nearest_millisecond) <= resolution
        return np.where(is_millisecond, nearest_millisecond, remainder.round()).astype(np.int64)

    def _to_numbers(self, moments: _Array) -> _Array:
        if self._stata_unit in _MONTHS_PER_PERIOD:
            return _moments_to_periods(moments, self._stata_unit)
        if self._stata_unit == "w":
            return _moments_to_weeks(moments)

        if self._counts_leap_seconds:
            moments = _with_leap_seconds(moments)
        # Whole ticks are split off as integers, since a float cannot hold every microsecond.
        whole_ticks, remainder = np.divmod(moments - self._origin, self._tick)
        return whole_ticks + remainder / self._tick


def _tick_of(kind: str, meaning: _Meaning) -> int:
    """Return the microseconds for which a stored 1 stands."""
    if kind == "sav":
        return SECOND
    if meaning == "date":
        return DAY
    return MILLISECOND if kind == "dta" else SECOND


def _cast_microseconds(column: pl.Series, meaning: _Meaning) -> pl.Series:
    if meaning == "date":
        return (column // DAY).cast(pl.Date)
    if meaning == "time":
        return (column * NANOSECONDS_PER_MICROSECOND).cast(pl.Time)
    if meaning == "duration":
        return column.cast(pl.Duration("us"))
    return column.cast(pl.Datetime("us"))


def _calendar_to_moments(counts: _Array, unit: str) -> _Array:
    """Return the first moment of months ("M") or years ("Y") that are counted from 1970."""
    return counts.astype(f"datetime64[{unit}]").astype("datetime64[us]").astype(np.int64)


def _moments_to_calendar(moments: _Array, unit: str) -> _Array:
    """Return the month ("M") or year ("Y") of each moment, counted from 1970."""
    return moments.astype("datetime64[us]").astype(f"datetime64[{unit}]").astype(np.int64)


def _periods_to_moments(periods: _Array, stata_unit: str) -> _Array:
    """Return the first moment of each of Stata's months, quarters, half-years or years."""
    if stata_unit == "y":  # A year is stored as itself, and the other periods count from 1960.
        periods = periods - _STATA_FIRST_YEAR
    months_since_1960 = periods * _MONTHS_PER_PERIOD[stata_unit]
    return _calendar_to_moments(months_since_1960 - 12 * _YEARS_FROM_1960_TO_1970, "M")


def _moments_to_periods(moments: _Array, stata_unit: str) -> _Array:
    months_since_1960 = _moments_to_calendar(moments, "M") + 12 * _YEARS_FROM_1960_TO_1970
    periods = months_since_1960 // _MONTHS_PER_PERIOD[stata_unit]
    return periods + _STATA_FIRST_YEAR if stata_unit == "y" else periods


def _weeks_to_moments(weeks: _Array) -> _Array:
    """Return the first moment of each of Stata's weeks. Every year has 52, from 1 January on."""
    years_since_1960, week_of_year = np.divmod(weeks, _STATA_WEEKS_PER_YEAR)
    new_year = _calendar_to_moments(years_since_1960 - _YEARS_FROM_1960_TO_1970, "Y")
    return new_year + week_of_year * _WEEK


def _moments_to_weeks(moments: _Array) -> _Array:
    years_since_1970 = _moments_to_calendar(moments, "Y")
    week_of_year = (moments - _calendar_to_moments(years_since_1970, "Y")) // _WEEK
    # The year's last week takes the one or two days that are left over.
    week_of_year = np.minimum(week_of_year, _STATA_WEEKS_PER_YEAR - 1)
    return (years_since_1970 + _YEARS_FROM_1960_TO_1970) * _STATA_WEEKS_PER_YEAR + week_of_year


def _with_leap_seconds(moments: _Array) -> _Array:
    n_leaps_before = np.searchsorted(_MIDNIGHTS_AFTER_LEAPS, moments, "right")
    return moments + n_leaps_before * SECOND


def _without_leap_seconds(moments: _Array) -> _Array:
    # These moments include the leap seconds, and so must the midnights that they are held against.
    n_leaps_before = np.searchsorted(_with_leap_seconds(_MIDNIGHTS_AFTER_LEAPS), moments, "right")
    return moments - n_leaps_before * SECOND
