import dataclasses
import json
import pickle
import shutil
import signal
import subprocess
from pathlib import Path

import jax
import numpy as np
import pytest
from scipy import stats

import ububu_dist as ub
from benchmarks.programs.inputs import FOLDER, simulated
from tests.quadrature import assert_right, grid_moments
from tests.support import derived, engine_for, keys_for, ladder_averages, readout_for, settings_for
from tests.synthetic import make_run
from ububu_dist.base.layout import flat_names, unflatten
from ububu_dist.density.build import checked_density
from ububu_dist.density.fingerprint import fingerprint
from ububu_dist.density.native import NativeDensity
from ububu_dist.density.traced.placement import on_host
from ububu_dist.density.traced.target import Target
from ububu_dist.density.workflow import Wanted
from ububu_dist.frontends.catalog import build_model
from ububu_dist.frontends.stan import library, tree
from ububu_dist.frontends.stan.source import Source
from ububu_dist.inference.planning import resources_for
from ububu_dist.job.file import load_job
from ububu_dist.job.identity import changed_model, identify
from ububu_dist.job.options import Estimator, Job, Resources
from ububu_dist.report.voice import Voice
from ububu_dist.runtime.bundle import stage
from ububu_dist.store.rerun import require_same
from ububu_dist.transforms.geometry import Geometry
from ububu_dist.transforms.linear.basic import Dense
from ububu_dist.transforms.linear.laplace import laplace_geometry
from ububu_dist.ububu.worker.cost import step_cost

NORMAL = "parameters { real a; } model { a ~ normal(0, 1); }"


@pytest.fixture
def build(tmp_path):
    def built(program, data=None, **options):
        (tmp_path / "m.stan").write_text(program)
        return ub.from_stan(tmp_path / "m.stan", data, **options)

    return built


def outputs(target, x):
    return unflatten(target.layout, derived(target, x))


def test_a_simplex_and_a_bounded_scale_have_their_conjugate_posterior(build, capfd):
    program = """
        data { array[3] int counts; vector[20] y; }
        parameters { simplex[3] p; real<lower=0> variance; }
        transformed parameters { real precision = 1 / variance; }
        model {
          print("p is ", p);
          counts ~ multinomial(p);
          variance ~ inv_gamma(3, 2);
          y ~ normal(0, sqrt(variance));
        }
        generated quantities { real odds = p[1] / p[3]; real next = normal_rng(0, 1); }"""
    counts, y = np.array([30, 12, 58]), np.random.default_rng(0).normal(size=20)
    result = ub.estimate(build(program, {"counts": counts, "y": y}, generated=["odds"]), inline=True)
    scale = 2 + y @ y / 2
    laws = {
        "p": stats.beta(counts + 1, 102 - counts),
        "variance": stats.invgamma(13, scale=scale),
        "precision": stats.gamma(13, scale=1 / scale),
        "odds": stats.betaprime(31, 59),
    }
    assert list(result.mean) == list(laws)
    assert_right(result, {name: (law.mean(), law.std()) for name, law in laws.items()})
    # Only control variates give more effective samples than steps.
    assert result.ess["p"].min() > result.gradient_evaluations
    printed = capfd.readouterr()
    assert (printed.out, '"next"' in printed.err, "p is" in printed.err) == ("", True, False)


def test_a_reject_marks_the_edge_of_the_support(build):
    program = """
        parameters { real a; }
        model { if (a <= 0) reject("a is ", a); target += 5 * log(a) - a; }"""
    result = ub.estimate(build(program), inline=True, quantiles=[])
    assert_right(result, grid_moments(lambda a: 5 * np.log(a) - a, a=(0, 50, 5000)))


def test_every_shape_keeps_its_indices_from_zero(build):
    program = """
        parameters { array[2] matrix[2, 3] m; array[3] vector[2] v; matrix[2, 3] w; ordered[2] o;
                     vector[0] e; }
        transformed parameters { real corner = m[2, 1, 3] + 10 * v[3, 1] + 100 * w[1, 2]; }
        model { target += -square(corner) - dot_self(o); }"""
    target = Target(build(program))
    x = np.random.default_rng(0).normal(size=target.dimension)
    found, params = outputs(target, x), target.params(x)
    for name in "mvw":
        np.testing.assert_array_equal(found[name], params[name])
    assert found["corner"] == pytest.approx(
        found["m"][1, 0, 2] + 10 * found["v"][2, 0] + 100 * found["w"][0, 1]
    )
    assert flat_names(target.layout)[:2] == ["m[0,0,0]", "m[0,0,1]"]
    slopes = unflatten(target.parameters, target.evaluate(x)[1])
    assert (slopes["m"][1, 0, 2], slopes["w"][0, 1]) == pytest.approx(
        2 * found["corner"] * np.array([1, 100])
    )


@pytest.mark.parametrize("dtype", [np.float32, np.float64])
def test_a_worker_rebuilds_the_model_and_serves_a_batch_with_failures_and_padding(build, tmp_path, dtype):
    program = (
        "data { real m; } parameters { vector[2] a; } model { if (a[1] > 5) reject(a[1]); a ~ normal(m, 1); }"
    )
    sent = pickle.dumps(Target(build(program, {"m": 1})))
    (tmp_path / "m.stan").unlink()
    target = pickle.loads(sent)
    points = np.array([[0, 1], [7, 0], [2, 3], [2, 4], [2, 4], [2, 4]], dtype)
    with jax.enable_x64(dtype == np.float64):
        found = jax.jit(jax.vmap(target.gradient, (0, None)))(points, ())
    np.testing.assert_array_equal(found, np.where(points[:, :1] > 5, np.nan, points - 1))
    assert "7" in str(target.callbacks.latest)


def test_a_step_calls_stan_once_for_each_chain_that_is_no_padding(build, monkeypatch):
    target, rows, call = Target(build(NORMAL)), [], library.Density.__call__
    monkeypatch.setattr(library.Density, "__call__", lambda self, x: rows.append(len(x)) or call(self, x))
    with on_host():
        points = np.array([[1.0], [2], [3], [3], [3]])
        value, _ = jax.jit(jax.vmap(target.potential_and_gradient, (0, None)))(points, ())
        np.testing.assert_allclose(value, points[:, 0] ** 2 / 2)
    assert rows == [3]


def test_the_burn_in_computes_no_outputs_and_the_averages_are_those_of_the_same_model_in_jax(
    build, monkeypatch
):
    def averages(model):
        engine = engine_for(model, Geometry("dense", np.zeros(1), Dense(np.eye(1))), readout_for(np.zeros(1)))
        calls.clear()
        settings = settings_for(burn_in=30, samples=5, control_variates=True)
        return ladder_averages(engine, settings, 0, 2, keys_for(2))[:, :, :2]

    calls, call = [], library.Constrained.__call__
    monkeypatch.setattr(library.Constrained, "__call__", lambda self, x: calls.append(x) or call(self, x))
    in_jax = averages(ub.Model(lambda x: -jax.numpy.sum(x**2) / 2, np.zeros(1)))
    np.testing.assert_allclose(averages(build(NORMAL)), in_jax, rtol=1e-9)
    assert len(calls) == 5 + 2 * 5


def test_a_run_is_sized_by_the_programs_own_cost_and_takes_no_gpu(build, monkeypatch):
    target, clock, call = Target(build(NORMAL)), [0.0], library.Density.__call__

    def slow(self, points):
        clock[0] += 0.01 * len(points)
        return call(self, points)

    monkeypatch.setattr(library.Density, "__call__", slow)
    monkeypatch.setattr("time.perf_counter", lambda: clock[0])
    seconds = step_cost(target, Geometry("dense", np.zeros(1), Dense(np.eye(1)))).seconds
    assert 0.01 / 4 < seconds < 0.01
    assert resources_for(target, Resources(workers=3), Voice()) == Resources(workers=3, gpus_per_worker=0)


def test_starting_values_are_on_the_constrained_scale(build):
    model = build("parameters { real<lower=2> a; simplex[3] p; real b; } model { b ~ normal(a, 1); }")
    target = Target(model, {"a": 7, "p": [0.2, 0.3, 0.5]})
    np.testing.assert_allclose(derived(target, target.start)[:4], [7, 0.2, 0.3, 0.5])
    with pytest.raises(ub.InputError, match="start"):
        Target(model, {"a": 1})
    tied = build("parameters { real<lower=0> a; real<lower=0, upper=a> b; unit_vector[2] u; }")
    target = Target(tied, {"b": 5})
    assert outputs(target, target.start)["b"] == pytest.approx(5)


def test_a_long_sum_to_zero_vector_is_nearly_its_own_coordinates_and_keeps_its_density(build):
    model = build("parameters { sum_to_zero_vector[101] z; } model { z ~ normal(1, 2); }")
    own, z = np.random.default_rng(0).normal(size=(2, 100))
    own, z = own - own.mean(), np.append(z, -z.sum())
    target = Target(model, {"z": z})
    np.testing.assert_allclose(derived(target, own), [*own, 0], atol=1e-12)
    np.testing.assert_allclose(derived(target, target.start), z)
    assert target.start @ target.start == pytest.approx(z @ z)
    assert derived(Target(model.workflow.earlier), own)[0] != pytest.approx(own[0])


def test_a_unit_vector_has_a_mode_and_the_same_law_of_its_direction_at_any_length(build):
    target = Target(
        build("parameters { array[2] unit_vector[3] u; } model { target += 100 * (u[1, 1] + u[2, 3]); }")
    )
    centre = laplace_geometry(target, Estimator(), target.start).centre
    np.testing.assert_allclose(outputs(target, centre)["u"], [[1, 0, 0], [0, 0, 1]], atol=1e-3)
    for length in (0.5, 3):
        near, far = (target.evaluate(length * np.eye(3)[rows].ravel())[0] for rows in ([0, 2], [1, 2]))
        assert far - near == pytest.approx(100)


def test_fixed_normal_priors_are_read_in_each_way_that_people_write_them(build):
    program = """
        parameters {
          matrix[2, 2] a; array[2] vector[2] b; vector[2] c, d, centred, mixed; real e; real<lower=0> bounded;
        }
        transformed parameters { real lprior = normal_lpdf(e | -1.5, 2e1); }
        model {
          to_vector(a) ~ std_normal();
          target += std_normal_lpdf(b[1]) + std_normal_lupdf(b[2]) + lprior;
          for (n in 1:2) c[n] ~ normal(0, 1);
          target += normal_lpdf(to_vector(d) | 3, .5);
          centred ~ normal(0, bounded);  // centred ~ normal(0, 1);
          mixed[1] ~ normal(0, 1);
          mixed[2] ~ normal(mixed[1], bounded);
          bounded ~ normal(0, 1);
        }"""
    assert build(program).priors(None) == dict.fromkeys("abc", (0, 1)) | {"d": (3, 0.5), "e": (-1.5, 20)}


def test_only_the_generated_quantities_that_are_asked_for_are_run(build):
    program = f"""{NORMAL}
        generated quantities {{
          array[2] real pair = {{a, 2 * a}}, other = {{0, 1}};
          real<lower=0> doomed = -1;  // real hidden = normal_rng(0, 1);
          int<lower=0> noise = poisson_rng(3);
          real<lower=-1e9> total = 0;
          for (n in 1:2) {{ total += pair[n]; }}
          if (a > 0) total += 1; else {{ total -= 1; }}
          real mixed;
          {{ real copy = noise; mixed = copy + a; }}
        }}"""
    target = Target(build(program, generated=["total"]))
    assert outputs(target, np.array([2.0])) == {"a": 2, "total": 7}
    with pytest.raises(ub.InputError, match=r"m.stan, line 5: mixed needs .* poisson_rng"):
        build(program, generated=["mixed"])
    unpacking = NORMAL + "generated quantities { real u = 0, v = 0; (u, v) = (a, normal_rng(a, 1)); }"
    with pytest.raises(ub.InputError, match="normal_rng"):
        build(unpacking, generated=["u"])
    with pytest.raises(ub.InputError, match='Did you mean "total"'):
        build(program, generated=["totl"])


def test_a_quantity_may_share_a_loop_and_its_local_names_with_random_ones(build):
    program = f"""{NORMAL}
        generated quantities {{
          vector[4] steady = rep_vector(0, 4), noisy;
          real hit = 0;
          for (n in 1:4) {{ real m = normal_rng(0, 1); noisy[n] = m; if (m > 0) hit = a; }}
          for (n in 1:4) {{
            real m = n * a;
            if (n == 1) noisy[n] = normal_rng(m, 1); else if (n == 4) break; else steady[n] = m;
            while (1) {{ if (bernoulli_rng(0.5)) break; }}
          }}
        }}"""
    target = Target(build(program, generated=["steady"]))
    assert list(found := outputs(target, np.array([2.0]))) == ["a", "steady"]
    assert found["steady"].tolist() == [0, 4, 6, 0]
    with pytest.raises(ub.InputError, match="normal_rng"):
        build(program, generated=["hit"])


@pytest.mark.parametrize(
    ("value", "cause"), [("norm2(v)", "unsupported function norm2"), ("v[3]", "index 3 out of bounds")]
)
def test_a_quantity_that_stanli_cannot_run_is_named_and_costs_no_other(build, value, cause):
    program = f"""parameters {{ vector[2] v; }} transformed parameters {{ real twice = 2 * v[1]; }}
        generated quantities {{ real sound = v[2];
        real bad = {value}; }}"""
    with pytest.raises(ub.InputError, match=f'line 3: stanli cannot compute "bad": {cause}'):
        build(program, generated=["sound", "bad"])
    target = Target(build(program, generated=["sound"]))
    assert [block.name for block in target.layout] == ["v", "twice", "sound"]
    groups, (notice,) = target.workflow.groups({"v": np.array([[1.0, 5]])}, Wanted(), 0)
    assert (list(groups.posterior), '"bad"' in notice.message) == (["sound"], True)


@pytest.mark.parametrize("variate", ["a", "y"])
def test_a_whole_arrays_truncation_keeps_its_normaliser(build, variate):
    program = f"""data {{ array[2] real y; }} parameters {{ real m; vector[2] a; }}
        model {{ {variate} ~ normal(m, 1) T[m - exp(m) - 2, ]; }}"""
    host = Target(build(program, {"y": [0.5, 0.7]}))
    found = [-host.evaluate(np.array([m, 0.5, 0.7]))[0] for m in (-2, 1)]
    exact = [stats.truncnorm(-np.exp(m) - 2, np.inf, m).logpdf([0.5, 0.7]).sum() for m in (-2, 1)]
    assert np.diff(found) == pytest.approx(np.diff(exact))


@pytest.mark.parametrize(
    ("statement", "law", "observed"),
    [
        ("a ~ std_normal() T[-m, ];", stats.norm, False),
        ("{a[1], a[2]} ~ std_normal() T[-m, 9];", stats.norm, False),
        ("y ~ std_normal() T[-m, ];", stats.norm, True),
        ("a ~ own(2) T[-m, ];", stats.logistic(0, 2), False),
        ("cut_lp(a, -m);", stats.norm, False),
        ("if (m < 9) a ~ logistic(0, 2) T[-m, ];", stats.logistic(0, 2), False),
    ],
)
def test_a_truncation_keeps_its_normaliser_however_it_is_written(build, statement, law, observed):
    program = f"""functions {{
          real own_lpdf(vector x, real s) {{ return logistic_lpdf(x | 0, s); }}
          real own_lccdf(real x, real s) {{ return logistic_lccdf(x | 0, s); }}
          real own_lcdf(real x, real s) {{ return logistic_lcdf(x | 0, s); }}
          void cut_lp(vector x, real edge) {{ x ~ std_normal() T[edge, ]; }} }}
        data {{ array[2] real y; }} parameters {{ real m; vector[2] a; }} model {{ {statement} }}"""
    host = Target(build(program, {"y": [0.5, 0.7]}))
    point = [0.9, 0.8] if observed else [0.5, 0.7]
    found = [-host.evaluate(np.array([m, *point]))[0] for m in (-0.2, 1)]
    assert np.diff(found) == pytest.approx(np.diff(-2 * law.logsf([0.2, -1])))


def test_a_reject_in_the_generated_quantities_is_run(build):
    program = NORMAL + 'generated quantities { real b = 2 * a; if (a > 1) reject("too large"); }'
    groups, (notice,) = build(program).workflow.groups({"a": np.array([0.5, 2])}, Wanted(), 0)
    np.testing.assert_array_equal(groups.posterior["b"].values, [1, np.nan])
    assert "too large" in notice.message
    with pytest.raises(ub.UbubuError, match="too large"):
        ub.estimate(build(program, generated=["b"]), inline=True)


def test_hidden_markov_models_have_the_likelihood_and_the_states_that_enumeration_gives(build):
    program = """data { matrix[2, 3] base; matrix[2, 2] move; } parameters { real a; }
        model { target += hmm_marginal(a * base, move, [0.3, 0.7]'); }
        generated quantities { matrix[2, 3] state = hmm_hidden_state_prob(a * base, move, [0.3, 0.7]');
          array[3] int path = hmm_latent_rng(a * base, move, [0.3, 0.7]'); }"""
    base, move = np.array([[-1, -3, -0.5], [-2, -1, -1.5]]), np.array([[0.9, 0.1], [0.4, 0.6]])
    paths = np.array(list(np.ndindex(2, 2, 2)))
    chance = np.array([0.3, 0.7])[paths[:, 0]] * move[paths[:, :-1], paths[:, 1:]].prod(axis=1)
    chance *= np.exp(base[paths, np.arange(3)].sum(axis=1))
    target = Target(build(program, {"base": base, "move": move}, generated=["state"]))
    assert -target.evaluate(np.ones(1))[0] == pytest.approx(np.log(chance.sum()))
    chance /= chance.sum()
    np.testing.assert_allclose(outputs(target, np.ones(1))["state"][1], chance @ paths)
    drawn = target.workflow.groups({"a": np.ones(4000)}, Wanted(), 0)[0].posterior["path"].values
    assert stats.chisquare(np.bincount((drawn - 1) @ [4, 2, 1], minlength=8), 4000 * chance).pvalue > 1e-4


def test_a_sum_of_hundreds_of_terms_and_a_matrix_of_rows_are_read(build):
    terms = " + ".join(f"{n} * a" for n in range(240))
    program = f"""parameters {{ real a; }} model {{ row_vector[2] r = [a, a]; matrix[2, 2] m = [r, 2 * r];
        target += {terms} + sum(m); }}"""
    assert -Target(build(program)).evaluate(np.ones(1))[0] == sum(range(240)) + 6


def test_a_tree_is_written_back_as_the_compiler_wrote_it():
    import stanli

    for path in FOLDER.glob("*.stan"):
        text = Source(str(path)).text
        assert tree.encoded(tree.compiled(text)) == stanli.stan_to_mir(text)


def test_a_transformed_parameter_that_is_left_unset_is_left_out(build):
    model = build(
        "parameters { real a; } transformed parameters { vector[2] v; v[1] = a; real far = log(a - 50); }"
    )
    assert ([block.name for block in Target(model).layout], '"v"' in model.notes[0]) == (["a", "far"], True)


@pytest.mark.parametrize("name", ["slopes", "mixture", "ordinal", "covariance", "extremes"])
def test_example_programs_give_what_stanli_itself_does(name):
    import stanli

    program, data = FOLDER / f"{name}.stan", simulated(name)
    target, theirs = Target(ub.from_stan(program, data)), stanli.Model(stan_file=program, data=data)
    found = outputs(target, target.start)
    point = theirs.unconstrain({block.name: found[block.name] for block in target.parameters})
    assert target.evaluate(target.start)[0] == pytest.approx(-theirs.log_prob_grad(point)[0])


def test_an_ode_with_an_include_is_hashed_and_shipped(tmp_path):
    home, staged = tmp_path / "home", tmp_path / "staged"
    shutil.copytree(FOLDER, home)
    staged.mkdir()
    data = {"N": 2, "ts": [1, 2], "y_init": [30, 4], "y": [[47, 6], [70, 10]]}
    (home / "data.json").write_text(json.dumps(data))
    (home / "job.toml").write_text('[model]\nkind = "stan"\nprogram = "lynx_hare.stan"\ndata = "data.json"')
    stage(load_job(home / "job.toml"), [], staged)
    assert len(list((staged / "files").iterdir())) == 3
    spec = load_job(staged / "job.toml").model
    moved = ub.from_stan(spec.program, spec.data)
    assert Target(moved).solves
    assert moved.hashes == ub.from_stan(home / "lynx_hare.stan", data | {"unused": "text", "N": 2.0}).hashes
    (home / "predation.stanfunctions").write_text(
        (FOLDER / "predation.stanfunctions").read_text().replace("-", "+")
    )
    changed = ub.from_stan(home / "lynx_hare.stan", data | {"ts": [1, 3]}).hashes
    assert not set(changed.values()) & set(moved.hashes.values())


def test_a_job_and_a_python_call_tell_changed_data_apart(tmp_path):
    job = load_job(FOLDER.parents[1] / "jobs" / "trial.toml")
    run = make_run(tmp_path)
    run.update(job=job, identity=identify(job, dict(build_model(job.model).hashes), {}))

    def go_on(cured):
        model = ub.from_stan(job.model.program, {"patients": [120, 115], "cured": cured})
        require_same(run, Job(), identify(Job(), dict(model.hashes), {}))

    go_on([48, 64])
    with pytest.raises(ub.InputError, match="data has changed"):
        go_on([48, 65])


def test_an_interrupt_that_lands_inside_stan_is_an_interrupt(build, tmp_path, monkeypatch):
    def interrupted(target, **_):
        monkeypatch.setattr(library.Density, "__call__", lambda *_: signal.raise_signal(signal.SIGINT))
        target.evaluate(target.start)

    monkeypatch.setattr("ububu_dist.inference.planning.explore", interrupted)
    with pytest.raises(KeyboardInterrupt):
        ub.estimate(build(NORMAL), tmp_path / "run", inline=True)
    assert not (tmp_path / "run" / "state.json").read_text().count("KeyboardInterrupt")


@pytest.mark.skipif(not shutil.which("cc"), reason="needs a C compiler")
def test_any_library_with_bridgestans_interface_serves(tmp_path):
    compiled = tmp_path / "model.so"
    subprocess.run(
        ["cc", "-shared", "-fPIC", Path(__file__).with_name("bridge.c"), "-o", compiled, "-lm"], check=True
    )
    sent = pickle.dumps(Target(model := ub.from_stan(compiled, {"shape": 4})))
    compiled.unlink()
    target = pickle.loads(sent)
    value, gradient = target.evaluate(np.log([2.0]))
    assert (value, *gradient) == pytest.approx([2 - 4 * np.log(2), 2 - 4])
    assert outputs(target, np.log([2.0])) == pytest.approx({"rate": 2, "pair:1": 4})
    assert '"draw"' in model.notes[0]


@pytest.mark.skipif(not shutil.which("cc"), reason="needs a C compiler")
def test_a_compiled_model_gets_an_r_dumps_whole_numbers_as_integers(tmp_path):
    compiled, source = tmp_path / "model.so", Path(__file__).with_name("bridge.c")
    subprocess.run(["cc", "-shared", "-fPIC", source, "-o", compiled, "-lm"], check=True)
    (tmp_path / "d.R").write_text("shape <- 4\nk <- c(1L, 2L)\nx <- c(1, 2.5)")
    sent = ub.from_stan(compiled, tmp_path / "d.R").workflow.program.library.recipe.data
    assert sent.replace(" ", "") == '{"shape":4,"k":[1,2],"x":[1.0,2.5]}'


def test_direct_calls_agree_with_those_through_jax_and_the_gradient_with_the_density(build):
    model = build(
        "parameters { array[2, 3] real a; matrix[2, 3] m; real<lower=0> s; array[2] unit_vector[3] u;"
        " sum_to_zero_vector[101] z; real last; }"
        "transformed parameters { matrix[3, 2] t = s * m'; }"
        "model { for (i in 1:2) for (j in 1:3) { a[i, j] ~ normal(i, j); m[i, j] ~ normal(j, i * s); }"
        " u[2] ~ normal(0.5, 1); z ~ normal(linspaced_vector(101, 0, 1), 2); last ~ normal(0, 3); }"
    )
    direct, through_jax = NativeDensity(model, {"s": 2.0}), Target(model, {"s": 2.0})
    x = np.random.default_rng(0).standard_normal((3, direct.dimension))
    for found, expected in zip(direct.evaluate_rows(x), through_jax.evaluate_rows(x), strict=True):
        np.testing.assert_allclose(found, expected)
    np.testing.assert_allclose(direct.outputs(x), through_jax.outputs(x))
    np.testing.assert_array_equal(direct.prior_rows(x), through_jax.prior_rows(x))
    np.testing.assert_allclose(direct.start, through_jax.start, atol=1e-12)
    assert changed_model(fingerprint(direct), fingerprint(through_jax)) is None
    nudges = 1e-6 * np.eye(direct.dimension)
    ahead, behind = (direct.evaluate_rows(x[0] + way * nudges)[0] for way in (1, -1))
    np.testing.assert_allclose(direct.evaluate(x[0])[1], (ahead - behind) / 2e-6, atol=1e-5)


def test_a_stan_model_with_a_users_own_observables_reports_those(build):
    model = dataclasses.replace(build(NORMAL), observables=lambda params: {"twice": 2 * sum(params.values())})
    assert [block.name for block in checked_density(model, {}, Estimator()).layout] == ["twice"]
