"""Cells to calendar days. The job gives the order of day and month, unless the file's dates determine it."""

import re
from contextlib import suppress
from datetime import date, datetime

import numpy as np

from ububu_dist.data.table import Table

_TIME = re.compile(r"(?i)(T|,? +)\d\d?:\d\d(:\d\d(\.\d+)?)? ?([ap]m)? ?(Z|UTC|[-+]\d\d:?(\d\d)?)?$")
_WEEKDAY = re.compile(r"(?i)^(mon|tue|wed|thu|fri|sat|sun)[a-z]*[.,]* +")
_YEAR_LAST = re.compile(r"(\d\d?) ?[-/.] ?(\d\d?) ?[-/.] ?(\d{4}|\d\d)")
_NAMED_MONTH = ("%d %b %Y", "%d %B %Y", "%b %d %Y", "%B %d %Y", "%d %b %y", "%d %B %y", "%b %d %y")
_SPREADSHEET_EPOCH = date(1899, 12, 30).toordinal()
_ISO_REMEDY = "Write dates as yyyy-mm-dd."

Parts = dict[int, tuple[int, int, int]]
"""For each row whose date ends with the year, its three numbers as written."""


def read_days(table: Table, column: int, day_first: bool | None) -> tuple[np.ndarray, list[str]]:
    """Each row's date as a day number, and notes for the user."""
    texts = [_WEEKDAY.sub("", _TIME.sub("", table.cell(row, column))) for row in range(len(table))]
    parts: Parts = {
        row: (int(match[1]), int(match[2]), int(match[3]))
        for row, text in enumerate(texts)
        if (match := _YEAR_LAST.fullmatch(text))
    }
    notes = []
    if day_first is None:
        day_first = _infer_day_first(table, column, parts)
        if not day_first:
            notes.append(f"{table.source}: read dates month first, the only order that fits them all.")
    days = []
    for row, text in enumerate(texts):
        day = _from_parts(parts[row], day_first) if row in parts else _unambiguous(text)
        if day is None:
            order = "day" if day_first else "month"
            cause = f" with the {order} first (`day_first` under [model])" if row in parts else ""
            raise table.error(row, column, f"is not a date{cause}. Correct it. {_ISO_REMEDY}")
        days.append(day)
    _refuse_half_converted(table, column, parts, days)
    _refuse_year_first(table, column, parts, days)
    return np.array([day.toordinal() for day in days], dtype=np.int64), notes


def _infer_day_first(table: Table, column: int, parts: Parts) -> bool:
    day_first = sum(first > 12 for first, _, _ in parts.values())
    month_first = sum(second > 12 for _, second, _ in parts.values())
    doubtful = [row for row, (first, second, _) in parts.items() if first != second]
    if doubtful and not day_first and not month_first:
        raise table.error(
            doubtful[0],
            column,
            "could have the day or the month first, and no date in the file settles it. "
            "Set `day_first` under [model] to true or false.",
        )
    return day_first >= month_first


def _from_parts(parts: tuple[int, int, int], day_first: bool) -> date | None:
    first, second, year = parts
    if year < 100:
        year += 2000 if year < 50 else 1900
    try:
        return date(year, second, first) if day_first else date(year, first, second)
    except ValueError:
        return None


def _unambiguous(text: str) -> date | None:
    if re.fullmatch(r"[1-6]\d{4}(\.\d+)?", text):
        return date.fromordinal(_SPREADSHEET_EPOCH + int(float(text)))
    text = re.sub(r"(?<=\d)(st|nd|rd|th)\b|(?<=Sep)t\b", "", text)
    text = re.sub(r"^(\d{4})(\d\d)(\d\d)$", r"\1 \2 \3", re.sub(r"[-/., ]+", " ", text))
    for layout in ("%Y %m %d", *_NAMED_MONTH):
        with suppress(ValueError):
            return datetime.strptime(text, layout).date()
    return None


def _refuse_half_converted(table: Table, column: int, parts: Parts, days: list[date]) -> None:
    """Refuse dates that a spreadsheet in another locale partly converted, with day and month swapped."""
    converted = [row for row in range(len(days)) if row not in parts]
    left_as_text = parts and all(max(first, second) > 12 for first, second, _ in parts.values())
    if left_as_text and len(converted) > 1 and all(days[row].day <= 12 for row in converted):
        raise table.error(
            converted[0],
            column,
            "may have had its day and month swapped by a spreadsheet, which converted only the dates up to "
            f"the 12th. Use the original file. {_ISO_REMEDY}",
        )


def _refuse_year_first(table: Table, column: int, parts: Parts, days: list[date]) -> None:
    """Refuse yy/mm/dd dates. Read as dd/mm/yy, games that are in order seem scattered over decades."""
    written = list(parts.values())
    if len(written) < len(days) or any(year > 31 for _, _, year in written):
        return
    if written == sorted(written) and days != sorted(days) and len({day.year for day in days}) > 3:
        raise table.error(0, column, f"seems to have a two-digit year first. {_ISO_REMEDY}")
