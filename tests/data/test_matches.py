from datetime import date

import pytest

from ububu_dist.data.matches import read_matches
from ububu_dist.errors import InputError

HEADER = "Div,Date,HomeTeam,AwayTeam,FTHG,FTAG,FTR\n"
DAYS = [date(1999, 12, 26), date(2000, 1, 1), date(2000, 1, 2), date(2000, 2, 13)]
GAMES = ["Málaga,<b>,4,0", "<b>,=1+1,1,1", "=1+1,Málaga,0,2", "Málaga,=1+1,3,1"]


def season(dates):
    return HEADER + "".join(f"E0,{day},{game},H\n" for day, game in zip(dates, GAMES, strict=False))


def written(layout):
    return season(day.strftime(layout) for day in DAYS)


CLEAN = written("%d/%m/%Y")
LAYOUTS = ["%d/%m/%y", "%Y-%m-%d", "%Y-%m-%d 15:00:00", "%d.%m.%Y", "%d-%b-%y", '"%a, %B %d, %Y"', "%m/%d/%Y"]


@pytest.fixture
def read(tmp_path):
    def read(*contents, **keys):
        paths = [tmp_path / f"{at}.csv" for at in range(len(contents))]
        for path, content in zip(paths, contents, strict=True):
            path.write_text(content, encoding="utf-8")
        return read_matches([str(path) for path in paths], **keys)

    return read


@pytest.mark.parametrize(
    "files",
    [
        *([written(layout)] for layout in LAYOUTS),
        [season([36520, 36526, 36527, 36569])],
        [CLEAN.replace("4,0,H", "4,0,H,1.5,,,").replace("1,1,H", "1,1") + ",,,,\n"],
        [CLEAN.replace("HomeTeam,AwayTeam,FTHG,FTAG", "home team,Away,HG,AG")],
        [CLEAN.replace("Málaga,0", "Ｍálaga.,0")],
        [season(["26/12/99", "01/01/00", "02/01/00"]), f"{HEADER}E0,2000-02-13,{GAMES[3]},H\n"],
    ],
)
def test_every_saved_form_gives_the_same_games(read, files):
    matches = read(*files)
    assert (matches.teams, matches.weeks) == (("<b>", "=1+1", "Málaga"), 8)
    assert (matches.home.tolist(), matches.away.tolist()) == ([2, 0, 1, 2], [0, 1, 2, 1])
    assert matches.week.tolist() == [0, 0, 1, 7]
    assert (matches.home_goals.tolist(), matches.away_goals.tolist()) == ([4, 1, 0, 3], [0, 1, 2, 1])


def test_the_order_of_day_and_month_is_never_guessed(read):
    doubtful = season(["01/02/2024", "01/03/2024"])
    with pytest.raises(InputError, match=r'line 2, column "Date".*`day_first`'):
        read(doubtful)
    assert read(doubtful, day_first=True).week.tolist() == [0, 4]
    assert read(doubtful, day_first=False).week.tolist() == [0, 0]
    assert "month first" in read(written("%m/%d/%Y")).notes[0]


@pytest.mark.parametrize(
    ("files", "message"),
    [
        ([season(["13/01/2024", "14/01/2024", "01/15/2024"])], "line 4.*not a date with the day first"),
        ([season(["31/02/2024"])], "line 2.*not a date"),
        ([season(["19/08/2000", "2000-05-09", "2000-06-09"])], "line 3.*swapped by a spreadsheet"),
        ([season(["15/08/08", "15/08/15", "15/08/22", "15/09/01"])], "year first"),
        ([CLEAN.replace("4,0", ",")], 'line 2, column "FTHG".*`drop_missing'),
        ([CLEAN.replace("4,0", "-4,0")], "line 2.*not a count"),
        ([CLEAN.replace("Málaga,<b>", "<b>,<b>")], "line 2: the home and away teams are the same"),
        ([CLEAN, CLEAN], r"1\.csv, line 2: .*0\.csv, line 2"),
        ([CLEAN.replace("FTAG", "Other")], 'no column "FTAG"'),
        ([], "No match files"),
    ],
)
def test_doubtful_files_are_refused_with_the_place(read, files, message):
    with pytest.raises(InputError, match=message):
        read(*files)


def test_unplayed_games_and_long_breaks_are_noted(read):
    matches = read(CLEAN.replace("1,1,H", ",,").replace("13/02/2000", "13/02/2020"), drop_missing=True)
    assert matches.home_goals.tolist() == [4, 0, 3]
    assert "(line 3)" in matches.notes[0]
    assert "line 5: this game is 7,347 days after" in matches.notes[1]


def test_twenty_premier_league_seasons(shared_data):
    matches = read_matches([str(shared_data / "soccer/premier_league.csv")])
    assert (len(matches.teams), matches.weeks, len(matches.week), matches.notes) == (43, 1041, 7600, ())
