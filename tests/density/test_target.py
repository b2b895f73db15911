import pickle
import subprocess
import sys

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest

import ububu_dist as ub
from ububu_dist.base.layout import flat_names
from ububu_dist.density.build import checked_density
from ububu_dist.density.fingerprint import fingerprint
from ububu_dist.density.traced.shipping import pickle_by_value
from ububu_dist.density.traced.target import Target
from ububu_dist.errors import InputError, ModelCodeError, NumericalError
from ububu_dist.frontends.catalog import build_model
from ububu_dist.job.identity import changed_model
from ububu_dist.job.inputs import resolve_paths
from ububu_dist.job.options import Estimator
from ububu_dist.job.specs import PythonSpec


def standard(params):
    return -0.5 * sum(jnp.sum(leaf**2) for leaf in jax.tree.leaves(params))


@pytest.mark.parametrize(
    ("init", "names"),
    [
        (0.0, ["x"]),
        (np.zeros(2), ["x[0]", "x[1]"]),
        ({"mu": 0.0, "w": np.zeros((1, 2))}, ["mu", "w[0,0]", "w[0,1]"]),
        ({"layer": {"b": 0.0}, "pair": [0.0, 0.0]}, ["layer.b", "pair[0]", "pair[1]"]),
    ],
)
def test_quantities_are_named_from_the_pytree(init, names):
    assert flat_names(Target(ub.Model(standard, init)).layout) == names


def test_data_may_mix_arrays_frames_and_constants():
    data = {"table": pd.DataFrame({"y": [1.0, 3.0], "who": ["a", "b"]}), "power": 2}
    model = ub.Model(lambda x, data: -jnp.sum((data["table"]["y"] - x) ** data["power"]), 0.0, data)
    target = Target(model)
    assert len(target.arrays) == 1
    assert target.evaluate(np.array([1.0])) == (4.0, -4.0)


@pytest.mark.parametrize(
    ("model", "error", "message"),
    [
        (ub.Model(lambda x: -(x**2), np.zeros(2)), InputError, "real scalar.*shape"),
        (ub.Model(lambda x: None, 0.0), InputError, "real scalar"),
        (ub.Model(standard, {"k": 1, "x": 0.0}), InputError, "k starts as int"),
        (ub.Model(standard), InputError, "no parameters"),
        (ub.Model(init=0.0), InputError, "no density"),
        (ub.Model(standard, np.ones(2), gradient=lambda x: x), InputError, "finite differences"),
        (ub.Model(standard, np.ones(2), gradient=lambda x: x[:1]), InputError, "not shaped"),
        (ub.Model(standard, 0.0, observables=lambda x: {}), InputError, "observables must"),
        (
            ub.Model(lambda x: jnp.log(-1 - x**2), 0.0),
            NumericalError,
            "log density is not finite at the start",
        ),
        (
            ub.Model(lambda p: -jnp.sqrt(p["a"] - p["a"]), {"a": 0.0}),
            NumericalError,
            "gradient is not finite.* a\\.",
        ),
    ],
)
def test_unusable_models_are_refused_with_the_cause(model, error, message):
    with pytest.raises(error, match=message):
        Target(model)


def test_an_exception_is_shown_at_the_users_line():
    def logdensity(params):
        return params["missing"]

    with pytest.raises(ModelCodeError, match=r'(?s)KeyError.*test_target.py, line \d+.*params\["missing"\]'):
        Target(ub.Model(logdensity, {"a": 0.0}))


def test_svrg_needs_a_likelihood_that_sums_over_rows():
    svrg, y = Estimator(gradients="svrg"), np.arange(6.0)
    with pytest.raises(InputError, match=r"svrg cannot subsample.*no sum over more rows"):
        checked_density(ub.Model(standard, 0.0), {}, svrg)
    averaged = ub.Model(
        init=0.0, data=y, log_prior=standard, log_likelihood=lambda x, y: -jnp.mean((y - x) ** 2)
    )
    with pytest.raises(InputError, match="no rescaling"):
        checked_density(averaged, {}, svrg)


def test_a_changed_model_is_recognised():
    def model(power=2, y=1.0, shift=0.0):
        return Target(
            ub.Model(lambda x, y: -((x - y[0]) ** power), 0.5, np.array([y]), lambda x: {"f": x + shift})
        )

    stored = fingerprint(model())
    assert changed_model(stored, fingerprint(model())) is None
    assert "density" in changed_model(stored, fingerprint(model(power=4)))
    assert "data" in changed_model(stored, fingerprint(model(y=2.0)))
    assert "observables" in changed_model(stored, fingerprint(model(shift=1e-3)))


def test_a_model_and_its_neighbours_reach_a_process_that_cannot_import_them(tmp_path):
    (tmp_path / "helper.py").write_text("def square(x):\n    return 3 * x * x\n")
    (tmp_path / "model.py").write_text(
        "import helper\nimport ububu_dist as ub\n"
        "def build(shift):\n    return ub.Model(lambda x: -helper.square(x - shift), 0.0)\n"
    )
    spec = PythonSpec(kind="python", entry="model.py:build", args={"shift": 2.0})
    built = build_model(resolve_paths(spec, str(tmp_path)))
    assert set(built.hashes) == {"entry", "source:helper.py"}
    script = "import pickle, sys; t = pickle.load(sys.stdin.buffer); print(t.evaluate(t.start)[0])"
    output = subprocess.check_output([sys.executable, "-c", script], input=pickle.dumps(Target(built)))
    assert float(output) == 12.0

    (tmp_path / "helper.py").write_text("def square(x):\n    return x * x\n")
    edited = Target(build_model(resolve_paths(spec, str(tmp_path))))
    assert edited.evaluate(edited.start)[0] == 4.0


def test_a_run_changes_no_global_jax_setting():
    before = dict(jax.config.values)
    ub.estimate(ub.Model(standard, 0.0), inline=True, chains=2, replicates=2, dtype="float64")
    assert dict(jax.config.values) == before


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"chains": 10**6, "replicates": 100, "samples": 10**6}, "at least 100,000,000 chains.*Lower"),
        ({"keep_draws": 10**5}, "100,000,000 values.*Lower"),
    ],
)
def test_work_beyond_the_limits_is_refused_with_its_size(options, message, tmp_path):
    with pytest.raises(InputError, match=message):
        ub.estimate(ub.Model(standard, np.zeros(1000)), tmp_path / "run", **options)
    assert not (tmp_path / "run").exists()


def test_a_gradient_that_is_wrong_only_where_the_posterior_lies_is_refused():
    model = ub.Model(
        lambda x: -jnp.sum((x - 10) ** 2) / 2,
        np.zeros(2),
        gradient=lambda x: (10 - x) * jnp.where(x > 5, 1.05, 1),
    )
    with pytest.raises(InputError, match="finite differences"):
        ub.estimate(model, inline=True)


def test_a_wrong_likelihood_gradient_that_only_svrg_uses_is_refused():
    def log_likelihood(x, rows):
        return -jnp.sum((x - rows) ** 2) / 2

    model = ub.Model(
        log_likelihood,
        np.zeros(1),
        np.full(16, 10.0),
        log_prior=lambda x: 0 * x[0],
        log_likelihood=log_likelihood,
        likelihood_gradient=lambda x, rows: jnp.sum(rows - x) * jnp.where(x > 5, 1.05, 1),
    )
    with pytest.raises(InputError, match="likelihood_gradient its gradient"):
        ub.estimate(model, inline=True, gradients="svrg")


def rounded_model(offset, factor):
    return ub.Model(
        lambda x: (offset - x @ x / 2).astype(jnp.float32), np.ones(3), gradient=lambda x: -factor * x
    )


def test_a_density_in_float32_still_tells_a_wrong_gradient_from_a_right_one():
    Target(rounded_model(1e3, factor=1))
    with pytest.raises(InputError, match="finite differences"):
        Target(rounded_model(1e3, factor=2))


def test_a_density_too_coarse_to_tell_gives_a_warning():
    result = ub.estimate(rounded_model(1e6, factor=1), inline=True, chains=2, replicates=2)
    assert "unchecked-gradient" in [notice.code for notice in result.warnings]


def test_an_automatic_gradient_that_is_not_the_densitys_gives_a_warning():
    model = ub.Model(lambda x: -x @ x / 2 - jax.lax.stop_gradient(x @ x) / 4, np.ones(2))
    result = ub.estimate(model, inline=True, chains=2, replicates=2)
    assert "gradient-mismatch" in [notice.code for notice in result.warnings]


def test_a_nan_in_the_data_is_located():
    with pytest.raises(NumericalError, match=r"shape \(3,\) in the data is NaN at \[1\]"):
        Target(ub.Model(lambda x, y: -jnp.sum((x - y) ** 2), 0.0, np.array([1, np.nan, 2])))


def test_a_change_is_noticed_where_the_support_is_far_from_init():
    def known_by(edge):
        return fingerprint(Target(ub.Model(lambda x: jnp.log(x - edge) - x, 0.0), {"x": 60.0}))

    assert changed_model(known_by(50), known_by(50)) is None
    assert "density" in changed_model(known_by(50), known_by(52))


def test_a_model_is_shipped_while_another_thread_changes_the_modules(monkeypatch):
    class Fleeting:
        """Changes sys.modules when it is inspected, as an import in another thread would."""

        @property
        def __dict__(self):
            sys.modules.pop("fleeting", None)
            return {"__file__": __file__}

        __name__ = "other"

    monkeypatch.setitem(sys.modules, "fleeting", Fleeting())
    assert pickle.loads(pickle_by_value(lambda: 7))() == 7
