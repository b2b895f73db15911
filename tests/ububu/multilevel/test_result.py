import json

import numpy as np
import pytest
from scipy import stats

from tests.ububu.multilevel.synthetic import chain_values, plan_for, result_for
from ububu_dist.base.layout import Block, flat_names, unflatten
from ububu_dist.base.notices import Notice

PLAN = plan_for()
VALUES = chain_values(PLAN)


def strict(result):
    return json.loads(json.dumps(result.to_dict(), allow_nan=False))


def test_json_holds_the_contracts_keys():
    result = result_for(PLAN, VALUES)
    found, counts = strict(result), [800, 400, 104, 32, 8]
    assert (found["format"], found["status"], found["unbiased"], found["warnings"]) == (
        1,
        "complete",
        True,
        [],
    )
    assert found["tasks"] == {"done": len(PLAN.tasks), "total": len(PLAN.tasks)}
    assert [term["name"] for term in found["terms"]] == ["0", "0-1", "1-2", "2-3", "tail"]
    assert [term["count"] for term in found["terms"]] == counts
    assert sum(term["variance_share"] for term in found["terms"]) == pytest.approx(1)
    assert found["gradient_evaluations"] == 1000 + 10 * sum(counts)
    assert [row["name"] for row in found["quantities"]] == ["mu", "beta[0]", "beta[1]"]
    for key in ("mean", "mcse", "sd", "sd_mcse", "ess"):
        assert found["quantities"][2][key] == getattr(result, key)["beta"][1]


@pytest.mark.filterwarnings("error")
@pytest.mark.parametrize("replicates", [0, 1])
def test_unknown_values_are_null(replicates):
    waiting = next(task for task in PLAN.tasks if task.replicates[0] == replicates)
    result = result_for(PLAN, VALUES, missing=[waiting.id])
    found = strict(result)
    assert found["replicates"] == {"used": replicates, "total": 8}
    assert all((row["mean"] is None) == (replicates == 0) for row in found["quantities"])
    assert {row[key] for row in found["quantities"] for key in ("mcse", "ess", "mean_mc_lower")} == {None}
    assert "partial" in repr(result)


def test_intervals_are_students():
    result = result_for(PLAN, chain_values(PLAN, fall=1))
    found = result.estimates
    np.testing.assert_allclose(
        result.interval(0.9)["beta"],
        np.array(stats.t.interval(0.9, found.dof, found.mean, found.mcse))[:, 1:],
    )
    np.testing.assert_allclose(
        result.interval(of="sd")["mu"], stats.t.interval(0.95, found.sd_dof[0], found.sd[0], found.sd_mcse[0])
    )
    with pytest.raises(ValueError, match="between 0 and 1"):
        result.interval(95)


def test_pandas_has_a_row_per_quantity_and_arvizs_names():
    result = result_for(PLAN, VALUES)
    table = result.to_pandas()
    assert table.index.tolist() == ["mu", "beta[0]", "beta[1]"]
    assert table.columns[:6].tolist() == ["mean", "sd", "mcse_mean", "mcse_sd", "ess_mean", "ess_sd"]
    assert table.loc["mu", "mcse_sd"] == result.sd_mcse["mu"]


def test_names_and_warnings_stay_text_in_html():
    layout = (Block("<script>", (3,), (("a", "<img src=x>", "c&d"),)),)
    html = result_for(PLAN, VALUES, layout=layout, notices=(Notice("<b>bold", ""),))._repr_html_()
    for tag in ("script>", "img src=x>", "b>bold"):
        assert "<" + tag not in html
        assert "&lt;" + tag.replace(">", "&gt;") in html


def test_names_follow_the_flattened_order():
    layout = (Block("a", ()), Block("w", (2, 3)), Block("b", (1,), (("left",),)))
    arrays, names = unflatten(layout, np.arange(8)), flat_names(layout)
    assert arrays["a"].shape == ()
    assert [names[at] for at in (arrays["a"], arrays["w"][1, 0], arrays["b"][0])] == [
        "a",
        "w[1,0]",
        "b[left]",
    ]


def test_the_printed_result_shows_every_array_and_no_terminal_escape(monkeypatch):
    monkeypatch.setattr("ububu_dist.ububu.multilevel.result.SHOWN_ROWS", 2)
    text = repr(result_for(PLAN, VALUES, layout=(Block("a", (2,)), Block("\x1b[2Jb", ()))))
    assert "\\x1b[2Jb" in text and "\x1b" not in text
    assert text.endswith("1 more: to_pandas() has all.")
