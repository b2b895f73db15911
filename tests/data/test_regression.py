import gzip
import io
from contextlib import suppress
from pathlib import Path

import numpy as np
import openpyxl
import pandas as pd
import pytest
from hypothesis import HealthCheck, given, settings
from hypothesis import strategies as st

from ububu_dist.data.regression import read_regression
from ububu_dist.data.table import TableOptions
from ububu_dist.errors import InputError

CLEAN = "dose,city,y\n1.5,Málaga,1\n-2,Bern,0\n1200.25,Oslo,1\n4,Bern,0\n5,Oslo,0\n"
FEATURES = [[1.5, 1, 0], [-2, 0, 0], [1200.25, 0, 1], [4, 0, 0], [5, 0, 1]]
FRAME = pd.read_csv(io.StringIO(CLEAN))
EUROPEAN = CLEAN.replace(",", ";").replace(".", ",")


def workbook(**sheets):
    book = openpyxl.Workbook()
    for name, rows in sheets.items():
        sheet = book.create_sheet(name)
        for row in rows:
            sheet.append(row)
    book.save(stream := io.BytesIO())
    return stream.getvalue()


ROWS = [[*FRAME.columns], *FRAME.values.tolist()]
# Each form of the clean file, and what the user must be told about it.
VARIANTS = {
    "clean": (CLEAN, 'baseline "Bern"'),
    "bom and crlf": (CLEAN.replace("\n", "\r\n").encode("utf-8-sig"), ""),
    "carriage returns": (CLEAN.replace("\n", "\r"), ""),
    "utf-16 tabs": (CLEAN.replace(",", "\t").encode("utf-16"), ""),
    "windows": (CLEAN.encode("cp1252"), "Windows-1252"),
    "gzip": (gzip.compress(CLEAN.encode()), ""),
    "decimal commas": (EUROPEAN, ""),
    "grouped points": (EUROPEAN.replace("1200", "1.200"), ""),
    "grouped commas": (CLEAN.replace("1200.25", '"$1,200.25"').replace("-2", "(2)"), ""),
    "unicode digits": (CLEAN.replace("-2", "−２"), ""),
    "spaces": (CLEAN.replace(",", "  "), ""),
    "padded": (CLEAN.replace(",", " , "), ""),
    "separator line": ("sep=;\n" + EUROPEAN, "line 2 as the header"),
    "title": ("Trial, 2024\ny\n\n" + CLEAN, "line 4 as the header"),
    "blank rows": (CLEAN.replace("\n4", "\n\n,,\n4") + "\n\n", ""),
    "empty columns": (CLEAN.replace("\n", ",,\n"), ""),
    "header case": (CLEAN.replace(",y", ", Y "), ""),
    "label case": (CLEAN.replace("4,Bern", "4,BERN"), '"Bern", "BERN" to be the same'),
    "yes and no": (CLEAN.replace(",1\n", ",Yes\n").replace(",0\n", ",no\n"), '"Yes" is 1'),
    "two labels": (CLEAN.replace(",1\n", ",sick\n").replace(",0\n", ",fit\n"), '"sick" is 1'),
    "signs": (CLEAN.replace(",0\n", ",-1\n"), '"-1" is 0'),
    "pandas index": (FRAME.to_csv(), "row index"),
    "r row names": (FRAME.to_csv(index_label=False), "row names"),
    "identifiers": (FRAME.assign(who=list("abcde")).to_csv(index=False), 'left out "who"'),
    "totals": (CLEAN + "Total,,2\n", "of totals (line 7)"),
    "footnote": (CLEAN + "\nSource: the clinic\n", "remark and no data (line 8)"),
    "joined files": (CLEAN.replace("\n4", "\ndose,city,y\n4"), "repeating the header (line 5)"),
    "parquet": (
        FRAME.astype({"city": "category", "y": bool}).set_axis([3, 9, 1, 7, 8]).to_parquet(),
        "index",
    ),
    "xlsx": (workbook(About=[["A trial"]], Data=[["Title"], [], *ROWS]), 'sheet "Data"'),
}


@pytest.fixture
def read(tmp_path):
    def read(content, response_kind="binary", features=None, predict=None, **keys):
        (tmp_path / "a.csv").write_bytes(content.encode() if isinstance(content, str) else content)
        if predict:
            (tmp_path / "new.csv").write_text(predict)
            keys["predict"] = str(tmp_path / "new.csv")
        source = str(tmp_path / "a.csv")
        return read_regression(source, response="y", response_kind=response_kind, features=features, **keys)

    return read


@pytest.mark.parametrize("variant", VARIANTS)
def test_every_saved_form_gives_the_clean_result(read, variant):
    content, note = VARIANTS[variant]
    table = read(content)
    assert table.feature_names == ("dose", "city=Málaga", "city=Oslo")
    assert table.features.tolist() == FEATURES
    assert table.indicator.tolist() == [False, True, True]
    assert table.response.tolist() == [1, 0, 1, 0, 0]
    assert note in " ".join(table.notes)


@pytest.mark.parametrize(
    ("content", "keys", "message"),
    [
        (CLEAN.replace("-2", "n/a"), {}, 'a.csv, line 3, column "dose": "n/a" .*`drop_missing'),
        ("Title\n\n" + CLEAN.replace("\n4", "\n\n4x"), {}, 'line 8, column "dose": "4x" .*`categorical`'),
        (CLEAN.replace("-2", "10²"), {}, "line 3.*not a number"),
        (CLEAN.replace("-2", "1e999"), {}, "line 3.*not a finite number"),
        (CLEAN.replace("4,Bern,0", "4,5,Bern,0"), {"features": ["dose"]}, "line 5.*past the last header"),
        (CLEAN.replace("-2,", '-2,"'), {}, "line 3: .*quot"),
        (CLEAN.replace("y\n", "y\nmg,,\n", 1), {"drop_missing": True}, "line 2.*units"),
        (CLEAN.replace("5,Oslo,0", "5,Oslo,2"), {}, "line 6.*exactly two"),
        (CLEAN + "1208.75,Oslo,1\n", {}, "line 7: the last row is the sum"),
        (CLEAN.replace("city", "dose"), {}, 'columns 1 and 2 are both named "dose"'),
        (CLEAN.replace("dose", "intercept"), {}, "its own intercept"),
        (CLEAN, {"features": ["doze"]}, 'Did you mean "dose"'),
        (CLEAN, {"features": ["y"]}, "is the response"),
        (CLEAN, {"features": ["dose"], "categorical": ["city"]}, "both or neither"),
        (CLEAN, {"predict": "dose,city\n1,Rome\n"}, 'new.csv, line 2.*"Rome" does not occur'),
        (CLEAN, {"predict": "dose,city\n1,Bern\n,Bern\n", "drop_missing": True}, "new.csv, line 3"),
        (VARIANTS["identifiers"][0], {"features": ["who"]}, "looks like an ID"),
        ("x;y\n1.234;1\n5;0\n", {}, "line 2.*`decimal`"),
        ('x,y\n5,0\n"1,234",1\n', {}, "line 3.*`decimal`"),
        ("x;y\n1,5;1\n2,5;1\n2.5;0\n", {}, "line 4.*decimal mark"),
        ("x,y\n$5,1\n€5,0\n", {}, "line 3.*another currency"),
        ("x,y\n5 kg,1\n5 kg,0\n", {}, "line 2.*not a plain number"),
        ("x,y\n2024-01-02,1\n2024-01-03,0\n", {}, "line 2.*not a plain number"),
        ("x,y\n1,2\n2,2.5\n", {"response_kind": "count"}, "line 3.*not a count"),
        ("x,y\n1,a\n2,a\n", {"response_kind": "class"}, "same class"),
        ("x,y\n", {}, "no data"),
        ("", {}, "no data"),
        (b"PK\x03\x04 cut short", {}, "not a readable .xlsx"),
        (FRAME.to_parquet()[:-9], {}, "not a readable Parquet"),
        (workbook(A=ROWS, B=ROWS), {}, "`sheet`"),
    ],
    ids=lambda value: value if isinstance(value, str) and "\n" not in value else "",
)
def test_doubtful_files_are_refused_with_the_place(read, content, keys, message):
    with pytest.raises(InputError, match=message):
        read(content, **keys)


@pytest.mark.parametrize(
    ("content", "options", "values"),
    [
        ("x;y\n1.234;1\n5;0\n", TableOptions(decimal=","), [1234, 5]),
        ("x;y\n1.234;1\n5;0\n", TableOptions(decimal="."), [1.234, 5]),
        ("x\tz\ty\n1.234\t0,5\t1\n5\t1\t0\n", TableOptions(), [1234, 5]),
        ("x:y\n7:1\n5:0\n", TableOptions(delimiter=":"), [7, 5]),
        ("x,y\n50%,1\n5%,0\n", TableOptions(), [0.5, 0.05]),
        (workbook(A=ROWS, B=[["x", "y"], [7, 1], [5, 0]]), TableOptions(sheet="b"), [7, 5]),
    ],
    ids=["comma", "point", "other column", "delimiter", "percent", "sheet"],
)
def test_options_and_evidence_settle_the_reading(read, content, options, values):
    assert read(content, options=options).features[:, 0].tolist() == values


def test_only_missing_values_in_used_columns_drop_a_row(read):
    table = read("x,unused,y\n1,,1\nNA,2,0\n3,2,\n4,2,0\n", features=["x"], drop_missing=True)
    assert table.features.tolist() == [[1], [4]]
    assert "dropped 2 rows with missing values (line 3, 4)" in table.notes[0]


def test_numeric_levels_sort_as_numbers_and_code_new_rows_alike(read):
    table = read("g,y\n10,10\n9,2\n2.0,2\n", "class", categorical=["g"], predict="G\n10\n2\n")
    assert (table.feature_names, table.classes) == (("g=9", "g=10"), ("2", "10"))
    assert table.response.tolist() == [1, 0, 0]
    assert table.predict_features.tolist() == [[0, 1], [0, 0]]


def test_awkward_names_stay_text(read):
    table = read('<script>,=1+1,"a,b",Málaga,\x1b[31mred,y\n1,2,3,4,5,1\n')
    assert table.feature_names == ("<script>", "=1+1", "a,b", "Málaga", "red")


def test_a_fault_far_below_the_sampled_rows_keeps_its_line(read):
    with pytest.raises(InputError, match='line 25003, column "x"'):
        read("x,y\n" + "1.5,0\n" * 25_000 + "\noops,1\n")


def test_digits_agree_with_numpy():
    path = Path(__file__).parents[2] / "jobs/data/digits.csv"
    table = read_regression(str(path), response="label", response_kind="class", features=None)
    expected = np.loadtxt(path, delimiter=",", skiprows=1)
    np.testing.assert_array_equal(np.c_[table.features, table.response], expected)
    assert (expected.shape, table.notes) == ((1797, 65), ())


@settings(derandomize=True, deadline=None, suppress_health_check=[HealthCheck.function_scoped_fixture])
@given(st.lists(st.sampled_from([*',,;\t\n\n\r" 01.-e%#yx', "Total", "NA"]), max_size=30))
def test_any_text_gives_finite_arrays_or_an_input_error(read, pieces):
    with suppress(InputError):
        table = read("x,y\n" + "".join(pieces), drop_missing=True)
        assert table.features.shape == (len(table.response), len(table.feature_names))
        assert np.isfinite(table.features).all()


def test_excluded_columns_are_left_out_unread(tmp_path):
    (file := tmp_path / "t.csv").write_text("Signed Up,dose,y\n2020-01-31,1,0\n,2,1\n")
    options = {"response": "y", "response_kind": "binary", "features": None}
    assert read_regression(str(file), exclude=["signed up"], **options).feature_names == ("dose",)
    with pytest.raises(InputError, match='Did you mean "Signed Up"'):
        read_regression(str(file), exclude=["Sined Up"], **options)
