"""Stan programs and data as people write and save them, and the faults in them."""

import json
import sys

import numpy as np
import pandas as pd
import pytest

import ububu_dist as ub
from ububu_dist.density.traced.target import Target
from ububu_dist.frontends.stan.rdump import read_rdump

PROGRAM = """\
data {
  int<lower=1> N, K;  // größen
  matrix<upper=(N > 0 ? 99 : 1)>[N, K + 1] X;
  array[N] int<lower=1, upper=max({K, 2})> g;
  vector[1] one;
  array[0] vector[K] none;
  simplex[2] w;
  real cap;
}
parameters { real a; }
model { a ~ normal(X[1, 3] + g[2] + one[1], fmin(cap, w[1])); }
"""
DATA = {"N": 2, "K": 2, "X": [[1, 2, 3], [4, 5, 6]], "g": [1, 2], "one": [10], "w": [0.5, 0.5], "cap": np.inf}


@pytest.fixture
def program(tmp_path):
    (tmp_path / "m.stan").write_text(PROGRAM, encoding="utf-8")
    return tmp_path / "m.stan"


@pytest.mark.parametrize(
    "changes",
    [
        {"X": pd.DataFrame(DATA["X"]), "g": pd.Series([1.0, 2.0]), "N": np.int8(2)},
        {"N": [2], "one": 10, "none": [], "cap": "Inf", "label": "unused"},
        {"X": np.asfortranarray(DATA["X"], np.float32), "g": (True, 2)},
    ],
)
def test_data_may_come_from_pandas_numpy_or_r(program, changes):
    model = ub.from_stan(program, DATA | changes)
    assert model.hashes == ub.from_stan(program, DATA).hashes
    assert Target(model).evaluate(np.zeros(1))[1] == pytest.approx(-15 / 0.5**2)


@pytest.mark.parametrize(
    "text",
    [
        "N <- 2\nK <- 2\nX <- structure(c(1, 4, 2, 5, 3, 6), .Dim = c(2, 3))\ng <- 1:2\none <- 10\n"
        "none <- structure(double(0), .Dim = c(0, 2))\nw <- c(0.5, .5)\ncap <- Inf\n",
        """# from R 4\r\n"N" <-\r\n2L; `K` = 2\r\nX <-\r\nstructure(c(1L, 4L, 2L,\r\n 5L, 3L, +6e0),
        dim = 2:3,
        dimnames = list(NULL, c("a", "b)", "c")))
        g <- structure(1:2, levels = c("x", "y"), class = "factor")
        one <- c(first = 10) # a comment
        w <- c(0.5, 5e-1)\ncap <- Inf\nunused <- list(a = NA, b = -Inf)""",
    ],
)
def test_an_r_dump_gives_the_same_model(program, text):
    program.with_name("d.data.R").write_text(text, encoding="utf-8-sig", newline="")
    assert ub.from_stan(program, program.with_name("d.data.R")).hashes == ub.from_stan(program, DATA).hashes
    program.with_name("d.data.R").write_text(text.replace("0.5,", "NA,"))
    with pytest.raises(ub.InputError, match=r'"w" holds .NA. at \[1\]'):
        ub.from_stan(program, program.with_name("d.data.R"))


def test_an_r_dump_has_infinities_and_integers_in_any_case():
    text = "a <- c(-inf, -infinity, -INF, +Inf, nan)\nb <- 2l\nc <- c(1l, -3L)\nd <- -Infinity"
    found = dict(read_rdump(text, "d.R"))
    np.testing.assert_array_equal(found["a"], [-np.inf] * 3 + [np.inf, np.nan])
    assert (found["b"], found["c"].tolist(), found["d"]) == (2, [1, -3], -np.inf)


def test_a_no_break_space_in_a_program_is_a_space(program):
    clean = ub.from_stan(program, DATA).hashes
    program.write_text(PROGRAM.replace("real a", "real\u00a0a"), encoding="utf-8")
    assert ub.from_stan(program, DATA).hashes == clean


@pytest.mark.parametrize("encoding", ["utf-8-sig", "utf-16", "cp1252"])
def test_files_from_windows_give_the_same_model(program, encoding):
    clean = ub.from_stan(program, DATA).hashes
    program.write_text(PROGRAM, encoding=encoding, newline="\r\n")
    program.with_name("d.json").write_text(json.dumps(DATA, indent=1), encoding=encoding, newline="\r\n")
    assert ub.from_stan(program, program.with_name("d.json")).hashes == clean


@pytest.mark.parametrize(
    ("changes", "message", "line"),
    [
        ({"X": np.ones((3, 2))}, r'"X" has shape \(3, 2\), but must have \(2, 3\). Transpose', 3),
        ({"X": np.ones(6)}, r'"X" has shape \(6,\)', 3),
        ({"X": [[1, 2, 3], [4]]}, "rows of different lengths", 3),
        ({"X": [[1, 2, 3], [4, None, 6]]}, r"holds null at \[2, 2\]", 3),
        ({"g": [0, 1]}, '"g" is not as declared: .* 0', 4),
        ({"g": [1, 1.5]}, r"1.5 at \[2\], which is not an int", 4),
        ({"g": ["a", "b"]}, "code categories from 1", 4),
        ({"one": np.ones(1, "timedelta64[ns]")}, "dates or durations", 5),
        ({"w": [0.5, 0.6]}, '"w" is not as declared', 7),
        ({"N": -1}, '"[NX]"', None),
        ({"cap": ...}, '"cap" is missing', 8),
    ],
)
def test_data_that_does_not_fit_names_its_declaration(program, changes, message, line):
    with pytest.raises(ub.InputError, match=f"(?s){message}.*m.stan, line {line or ''}"):
        ub.from_stan(program, {name: value for name, value in (DATA | changes).items() if value is not ...})


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("N: 2\n", "line 1, column 1: not valid JSON"),
        ("N <- 2\nX <- c(1, 2\nK <- 3", "line 3: not an R dump"),
        ("N <- 1:4e8", "less than"),
        ("X <- structure(1:5, .Dim = c(2, 3))", "5 values do not fill"),
        ("N <- 2\nN <- 3", "twice"),
        pytest.param('{"N": ' + "[" * 10**5 + "]" * 10**5 + "}", "nested too deeply", id="deep JSON"),
        pytest.param("N <- " + "c(" * 10**5, "nested too deeply", id="deep R"),
        pytest.param('{"N": ' + "9" * 5000 + "}", "not an int", id="long integer"),
        ('{"N": 1, "N": 2}', "twice"),
        ("[1]", "not a JSON object"),
    ],
)
def test_a_data_file_must_be_one_json_object_or_an_r_dump(program, text, message):
    program.with_name("d.json").write_text(text)
    with pytest.raises(ub.InputError, match=message):
        ub.from_stan(program, program.with_name("d.json"))


@pytest.mark.parametrize(
    ("text", "message"),
    [
        (
            "#include /parts/head.stan\nmodel {\n  a ~ norml(0, 1);\n}",
            r"m.stan, line 3: semantic error.*norml",
        ),
        ("// #include nothing\nfunctions { #include <parts/bad.stan> }", r"bad.stan, line 2: syntax error"),
        ("\n#include absent.stan", 'm.stan, line 2: there is no file ".*absent.stan"'),
        ("#include m.stan", "include itself"),
        ("parameters {\n  int k;\n}", "line 2.*Sum a discrete parameter out"),
        ("parameters { real y[2]; }", r"array\[2\] real y"),
        ("parameters { complex z; }", "bridgestan.compile_model"),
        ("model { }", "no parameters"),
        (
            "transformed data { int n = 20000; }\nparameters { matrix[n, n] m; }",
            'line 2: with "m".*400,000,000',
        ),
        (
            "transformed data { vector[3] x; \nvector[2] z = x; } parameters { real a; }",
            'line 2: "z" has size 2.* 3',
        ),
        (
            "transformed data { matrix[2, 3] x;\nmatrix[2, 3] z;\nz = x'; } parameters { real a; }",
            'line 3: "z" has size 2.* 3',
        ),
        (
            "parameters { vector[3] a; } model { vector[2] z = 2 * a; z ~ normal(0, 1); }",
            "mismatch for z",
        ),
        (
            "parameters { real a; } model { if (a > 0) target += determinant([[a]]); }",
            "stanli cannot run this program, though Stan may",
        ),
        ("parameters { vector[2] a; } model { a[3] ~ normal(0, 1); }", "out of bounds.*Correct the program"),
        ('transformed data { reject("no good"); }', "no good"),
        ('parameters { real a; } model { reject("never ", a); }', "never"),
    ],
)
def test_a_fault_in_the_program_names_its_place(program, text, message):
    (parts := program.with_name("parts")).mkdir()
    (parts / "head.stan").write_text("parameters {\n#include inner.stan\n}\n")
    (parts / "inner.stan").write_text("real a;\n\n")
    (parts / "bad.stan").write_text("real f(real x) {\n  return x }\n")
    program.write_text(text)
    with pytest.raises(ub.InputError, match=f"(?s){message}"):
        Target(ub.from_stan(program))


def test_a_missing_extra_names_its_install_command(program, monkeypatch):
    for module, extra, call in (("stanli", "stan", ub.from_stan), ("pymc", "pymc", ub.from_pymc)):
        monkeypatch.setitem(sys.modules, module, None)
        with pytest.raises(ub.InputError, match=rf'pip install "ububu-dist\[{extra}\]"'):
            call(program)
