"""Match results in the layout of football-data.co.uk."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
import pyarrow as pa

from ububu_dist.data.dates import read_days
from ububu_dist.data.formats import read_table
from ububu_dist.data.labels import text_labels
from ububu_dist.data.missing import complete_rows
from ububu_dist.data.numbers import Numbers
from ububu_dist.data.table import Table, TableOptions
from ububu_dist.errors import InputError

# Each column's usual name, then its names in other files of football-data.co.uk.
_COLUMNS = (("Date",), ("HomeTeam", "Home", "HT"), ("AwayTeam", "Away", "AT"), ("FTHG", "HG"), ("FTAG", "AG"))
# A longer break than this is more often a mistyped year than a gap in the data.
_LONG_BREAK_DAYS = 365


@dataclass(frozen=True)
class Matches:
    """Games in file order. `home` and `away` index `teams`; `week` counts from the first game."""

    teams: tuple[str, ...]
    weeks: int
    home: np.ndarray
    away: np.ndarray
    week: np.ndarray
    home_goals: np.ndarray
    away_goals: np.ndarray
    notes: tuple[str, ...]


def read_matches(
    sources: Sequence[str],
    *,
    drop_missing: bool = False,
    day_first: bool | None = None,
    options: TableOptions = TableOptions(),  # noqa: B008 (frozen)
) -> Matches:
    """Read and join the files of match results at `sources`. Raises InputError for an unusable file."""
    if not sources:
        raise InputError("No match files were given. Set `data` under [model] to a file or a list of files.")
    tables, days, goals = [], [], []
    names: list[str] = []
    notes: list[str] = []
    for source in sources:
        table = read_table(source, [name for choices in _COLUMNS for name in choices], options)
        columns = [_column(table, choices) for choices in _COLUMNS]
        table = complete_rows(table, columns, drop_missing)
        file_days, date_notes = read_days(table, columns[0], day_first)
        numbers = Numbers(table, options.decimal)
        tables.append(table)
        days.append(file_days)
        names += [table.cell(row, column) for row in range(len(table)) for column in columns[1:3]]
        goals.append([numbers.counts(column) for column in columns[3:]])
        notes += [*table.notes, *date_notes]

    teams = text_labels(pa.chunked_array([names]), ", ".join(sources))
    home, away = teams.codes.reshape(-1, 2).T
    day = np.concatenate(days)
    places = [f"{table.source}, {table.unit} {line}" for table in tables for line in table.lines]
    _check_fixtures(places, day, home, away)
    week = (day - day.min()) // 7
    home_goals, away_goals = np.concatenate(goals, axis=1)
    notes += [*teams.notes, *_long_breaks(places, day)]
    return Matches(teams.levels, int(week.max()) + 1, home, away, week, home_goals, away_goals, tuple(notes))


def _column(table: Table, choices: Sequence[str]) -> int:
    name = next((name for name in choices if table.find(name) is not None), choices[0])
    return table.require(name, "a match file needs Date, HomeTeam, AwayTeam, FTHG and FTAG")


def _check_fixtures(places: Sequence[str], day: np.ndarray, home: np.ndarray, away: np.ndarray) -> None:
    seen: dict[tuple[int, int, int], str] = {}
    for place, game in zip(places, zip(day, home, away, strict=True), strict=True):
        if game[1] == game[2]:
            raise InputError(f"{place}: the home and away teams are the same. Correct one of them.")
        if game in seen:
            raise InputError(
                f"{place}: these teams already meet on this date at {seen[game]}. "
                "Remove one row, or the repeated file from `data` under [model]."
            )
        seen[game] = place


def _long_breaks(places: Sequence[str], day: np.ndarray) -> list[str]:
    order = np.argsort(day, kind="stable")
    gaps = np.diff(day[order])
    return [
        f"{places[order[at + 1]]}: this game is {gaps[at]:,} days after the previous one "
        f"({places[order[at]]}). Check both dates."
        for at in np.flatnonzero(gaps > _LONG_BREAK_DAYS)
    ]
