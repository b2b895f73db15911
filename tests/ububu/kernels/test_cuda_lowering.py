"""The shape of the kernels that a GPU would be given, read from their StableHLO."""

import re
from functools import cache, partial

import jax
import numpy as np
import pytest

from benchmarks.shapes import CLASSES, DESIGNS, WEEKS, engine_of, field_engine, settings_of
from tests.support import SIZING, keys_for
from ububu_dist.base.devices import CPU, GPUS
from ububu_dist.ububu.kernels.schedule import Schedule
from ububu_dist.ububu.worker import ledger
from ububu_dist.ububu.worker.batch import Batch
from ububu_dist.ububu.worker.lanes import Lanes

A100 = GPUS["a100"]


@pytest.fixture(scope="module")
def engines():
    return cache(engine_of)


def lowered(engine, settings, rungs, monkeypatch):
    """The text of each kernel that a batch would call, by its loop. None is run."""
    texts, ladder = {}, engine.programs.ladder

    def export(variant, loop, *arrays):
        if loop not in texts:
            kernel = jax.jit(lambda *given: ladder.__wrapped__(variant, loop, *given))
            texts[loop] = jax.export.export(kernel, platforms=["cuda"])(*arrays).mlir_module()
        return arrays[-1]

    def only_shapes(function, *arrays, **static):
        with jax.enable_x64(True):
            return jax.eval_shape(partial(function, jax.numpy, **static), *arrays)

    with monkeypatch.context() as patch:
        patch.setattr(Batch, "_check_finite", lambda *_, **__: None)
        patch.setattr(Lanes, "_compare", lambda *_: None)
        patch.setattr(engine.programs, "ladder", export)
        patch.setattr(engine, "in_float64", only_shapes)
        keys = keys_for(engine.sizing(SIZING, settings).batch)
        batch = Batch(engine, Schedule(settings.changed(samples=40), 0, rungs), SIZING, keys)
        batch.run_to(batch.schedule.end)
    return texts


def count(text, operation):
    return len(re.findall(rf"stablehlo\.{operation}\b", text))


def trip_counts(text):
    """Each loop's bound: a number if it is a constant, and otherwise None."""
    bounds = []
    for test in re.finditer(r"cond \{.*?compare +LT, %\w+, (%\w+),", text, re.S):
        function = text[text.rindex("func.func", 0, test.start()) : test.end()]
        constants = re.findall(rf"{test[1]} = stablehlo.constant dense<(\d+)>", function)
        bounds.append(int(constants[-1]) if constants else None)
    assert len(bounds) == count(text, "while")
    return bounds


@pytest.mark.parametrize("rungs", [1, 2], ids=["level 0", "pair"])
@pytest.mark.parametrize("name", ["digits", "mnist", "soccer"])
def test_a_kernel_is_one_loop_of_fixed_length_with_no_branch(engines, name, rungs, monkeypatch):
    texts = lowered(engines(name, A100), settings_of(), rungs, monkeypatch)
    assert max(loop.trips for loop in texts) > 1
    for loop, text in texts.items():
        assert count(text, "case") == count(text, "if") == 0
        # So there is no loop over blocks of rows, and none over weeks.
        assert trip_counts(text) == [loop.trips] * (loop.trips > 1)
        products = re.findall(r"stablehlo\.dot_general.*", text)
        assert all("HIGHEST" in product for product in products)
        if name == "soccer":
            assert len(products) <= 4 * (2 * WEEKS.bit_length() + 1)  # four whitenings, each down and up
        elif products:
            rows, columns = DESIGNS[name]
            assert len(products) <= 6
            assert (
                sum(f"<{rows}x{columns}x" in line or f"<{columns}x{rows}x" in line for line in products) == 2
            )
            assert (
                sum(f"<{columns * CLASSES}x{columns * CLASSES}x" in line for line in products)
                == len(products) - 2
            )


@pytest.mark.parametrize(
    ("gradients", "control_variates"), [("svrg", True), ("approx", False), ("exact", False)]
)
def test_so_is_that_of_any_other_kind_of_gradient(engines, gradients, control_variates, monkeypatch):
    settings = settings_of(gradients, control_variates=control_variates)
    for rungs in (1, 2):
        for loop, text in lowered(engines("digits", A100), settings, rungs, monkeypatch).items():
            assert count(text, "case") == count(text, "if") == 0
            assert set(trip_counts(text)) <= {loop.trips, rungs - 1}  # the second chooses a minibatch


def test_a_sparse_map_adds_only_loops_of_fixed_length(monkeypatch):
    engine = field_engine(A100)
    for loop, text in lowered(engine, settings_of(), 1, monkeypatch).items():
        assert count(text, "case") == count(text, "if") == 0
        assert set(trip_counts(text)) - {loop.trips} == {len(engine.geometry.transform.sweep.later)}


def test_moments_use_no_sorted_scatter_which_takes_minutes_to_compile_for_a_large_batch():
    chains, groups = np.zeros((8, 2, 3)), np.zeros(8, int)
    text = jax.jit(partial(ledger.moments, jax.numpy)).lower(chains, groups, groups[:2]).as_text()
    assert count(text, "scatter") > 0
    assert "indices_are_sorted = true" not in text


def test_these_checks_would_refuse_the_cpus_kernels(engines, monkeypatch):
    (digits,) = lowered(engines("digits", CPU), settings_of(), 1, monkeypatch).values()
    assert (count(digits, "case"), trip_counts(digits)) == (1, [None])
    assert count(digits, "dot_general") > 6
    (soccer,) = lowered(engines("soccer", CPU), settings_of(), 1, monkeypatch).values()
    assert WEEKS in trip_counts(soccer)


def test_metropolised_chains_lower_with_no_branch_and_one_copy_of_the_model(engines, monkeypatch):
    settings = settings_of(control_variates=False).changed(leapfrog_steps=5)
    for text in lowered(engines("digits", A100), settings, 1, monkeypatch).values():
        assert count(text, "case") == count(text, "if") == 0
        assert count(text, "dot_general") <= 6
