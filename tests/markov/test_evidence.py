import json

import jax
import numpy as np
import pytest
from scipy import stats

import ububu_dist as ub
from benchmarks.known_evidence import rates, schools, shares
from tests.support import assert_within, random_transport
from ububu_dist.cli import main
from ububu_dist.geometry.geometry import Geometry
from ububu_dist.markov import marginal
from ububu_dist.markov.bridge import bridge
from ububu_dist.markov.proposal import fit_proposal
from ububu_dist.models.placement import on_host
from ububu_dist.models.target import Target
from ububu_dist.whitening.banded import BlockTridiagonal
from ububu_dist.whitening.basic import Corner, Dense, Diagonal, LowRank

RANDOM = np.random.default_rng(0)


@pytest.mark.parametrize(
    ("known", "front_end"), [(shares(), "pymc"), (rates(20), "numpyro"), (schools(centred=False), "stan")]
)
def test_the_evidence_is_the_known_one(known, front_end):
    found = ub.evidence(known.model(front_end), inline=True)
    assert (found.mcse <= 0.005, found.warnings) == (True, ())
    assert_within(4, found.log_evidence, known.log_evidence, found.mcse)


def test_the_command_gives_a_gaussians_constant(tmp_path, capsys):
    (tmp_path / "job.toml").write_text('[model]\nkind = "gaussian"\ndimension = 3\ncondition_number = 5.0\n')
    with pytest.raises(SystemExit, match="0"):
        main(["evidence", str(tmp_path / "job.toml"), "--inline", "--json"])
    found = json.loads(capsys.readouterr().out)
    assert_within(4, found["log_evidence"], np.log(2 * np.pi / np.array([1, 3, 5])).sum() / 2, found["mcse"])
    with pytest.raises(ub.InputError, match="positive number"):
        ub.evidence(tmp_path / "job.toml", target_mcse=0)


def test_poor_overlap_and_chains_that_do_not_mix_are_warned_of(monkeypatch):
    monkeypatch.setattr(marginal, "_MOST_SECONDS", 0)
    monkeypatch.setattr(marginal, "fit_proposal", lambda z, slopes: fit_proposal(z + 8, slopes))
    monkeypatch.setattr(
        marginal.Walkers, "tune", lambda own, _: vars(own).update(step_size=1e-3, _duration=0)
    )
    found = ub.evidence(ub.Model(lambda x: -x @ x / 2, np.zeros(2), well_behaved=True), inline=True)
    assert [notice.code for notice in found.warnings] == ["r-hat", "poor-overlap"]


def test_a_bridges_intervals_cover_though_its_chains_are_correlated():
    def score(_):
        draws, proposals = (
            np.repeat(RANDOM.normal(size=(64, 8)), 8, axis=1),
            RANDOM.normal(1.5, size=(64, 64)),
        )
        found = bridge(*(7 + stats.norm.logpdf(x) - stats.norm(1.5).logpdf(x) for x in (draws, proposals)))
        return (found.log_constant - 7) / found.mcse

    scores = np.array(list(map(score, range(200))))
    assert (abs(scores.mean()) < 0.25, 0.85 < scores.std() < 1.2) == (True, True)


def test_a_proposal_follows_skews_and_correlations_and_is_normalised():
    mixing = np.linalg.inv([[1, 0.3], [0.3, 1]])
    u = np.log(RANDOM.gamma(2, size=(4096, 2)))
    proposal = fit_proposal(u @ mixing, (np.exp(u) - 2) @ np.linalg.inv(mixing).T)
    z, own = proposal.draw(RANDOM.standard_normal((20000, 2)))
    np.testing.assert_allclose(proposal.log_density(z), own)
    exact = stats.loggamma(2).logpdf(z @ np.linalg.inv(mixing)).sum(axis=1) - np.log(np.linalg.det(mixing))
    assert 0 < np.mean(own - exact) < 0.02  # the best Gaussian's is 0.08


@pytest.mark.parametrize(
    "whitening",
    [
        Diagonal(np.arange(1.0, 7)),
        Dense(RANDOM.normal(size=(6, 6))),
        LowRank(np.arange(1.0, 7), np.linalg.qr(RANDOM.normal(size=(6, 2)))[0], np.array([3, 0.2])),
        Corner(RANDOM.normal(size=(2, 2)), np.arange(2.0, 6)),
        BlockTridiagonal.factorise(np.tile([[5.0, 1], [1, 4]], (3, 1, 1)), np.ones((2, 2))),
    ],
    ids=lambda each: type(each).__name__,
)
def test_a_geometrys_volume_completes_its_jacobian(whitening):
    transport = random_transport(2, [(4, False)])
    with on_host():
        z, moved = np.full(6, 0.1), jax.jit(lambda z: transport.forward(whitening.apply(z), None))
        lacking = np.linalg.slogdet(jax.jacfwd(moved)(z)[0])[1] - float(moved(z)[1])
    assert Geometry("transport", np.zeros(6), whitening, transport=transport).log_volume() == pytest.approx(
        lacking
    )


def joint(tmp_path, parameters, model):
    """The whole log density at a point, less its Jacobian; the parameters there; and any warnings."""
    data = "data { array[2] int k; }"
    (tmp_path / "m.stan").write_text(f"{data} parameters {{ {parameters} }} model {{ {model} }}")
    target = Target(ub.from_stan(tmp_path / "m.stan", {"k": [2, 5]}))
    (tmp_path / "m.stan").write_text(f"parameters {{ {parameters} }}")
    x = np.linspace(-0.4, 0.5, 4 * target.dimension).reshape(4, -1)
    constant = target.workflow.log_constant(target.params(x))
    value = Target(ub.from_stan(tmp_path / "m.stan")).host.evaluate(x[0])[0] - target.host.evaluate(x[0])[0]
    return value + constant.value, target.host.derived(x[0]), [notice.code for notice in constant.notices]


@pytest.mark.parametrize(
    ("parameters", "model", "exact"),
    [
        (
            "real<lower=0> s;",
            "s ~ gamma(3, 2); k ~ poisson(s) T[1, ];",
            lambda s: (
                stats.gamma(3, 0, 0.5).logpdf(s)
                + stats.poisson(s).logpmf([2, 5]) @ [0.5, 0.5] * 2
                - 2 * np.log1p(-np.exp(-s))
            ),
        ),
        ("vector<lower=0>[2] s;", "s ~ normal(0, 3);", stats.halfnorm(0, 3).logpdf),
        ("vector<lower=0>[2] s;", "s ~ normal(0, 3) T[0, ];", stats.halfnorm(0, 3).logpdf),
        ("real<lower=0> s;", "target += cauchy_lupdf(s | 0, 3);", stats.halfcauchy(0, 3).logpdf),
        ("real<lower=0> s;", "s ~ cauchy(0, 3); target += log(2);", stats.halfcauchy(0, 3).logpdf),
        (
            "real<lower=0> s;",
            "target += normal_lpdf(s | 0, 3) - normal_lccdf(0 | 0, 3);",
            stats.halfnorm(0, 3).logpdf,
        ),
        (
            "array[2] real<lower=1, upper=4> s;",
            "for (n in 1:2) s[n] ~ normal(2, 1);",
            stats.truncnorm(-1, 2, 2).logpdf,
        ),
        ("vector<lower=1, upper=4>[2] s;", "", stats.uniform(1, 3).logpdf),
        ("simplex[3] s;", "", stats.dirichlet([1, 1, 1]).logpdf),
    ],
)
def test_stans_constants_are_restored_and_a_bounded_prior_is_normalised(tmp_path, parameters, model, exact):
    value, at, codes = joint(tmp_path, parameters, model)
    assert (value, codes) == (pytest.approx(np.sum(exact(at))), [])


@pytest.mark.parametrize(
    ("parameters", "model", "code"),
    [
        ("real a;", "k ~ poisson_log(a);", "improper-prior"),
        ("vector[3] a;", "a[2:3] ~ normal(a[1:2], 1);", "improper-prior"),
        ("vector<lower=[0, 1]', upper=[3, 3]'>[2] a;", "", "unnormalised-prior"),
        ("vector<lower=0, upper=3>[2] a;", "a[1] ~ uniform(0, 3);", "unnormalised-prior"),
        ("real a;", "target += -a * a;", "unnormalised-prior"),
        ("ordered[2] a;", "a ~ normal(0, 1);", "unnormalised-prior"),
        ("real m; vector<lower=0>[2] a;", "m ~ normal(0, 1); a ~ normal(m, 1);", "unnormalised-prior"),
    ],
)
def test_a_stan_prior_that_may_not_integrate_to_one_is_warned_of(tmp_path, parameters, model, code):
    assert joint(tmp_path, parameters, model)[2] == [code]


def test_constants_that_differ_between_branches_are_refused(tmp_path):
    with pytest.raises(ub.InputError, match="depend on the parameters"):
        joint(tmp_path, "real a;", "if (a > 0) a ~ normal(0, 1); else a ~ normal(0, 2);")


def test_other_front_ends_warn_of_their_priors_too():
    import numpyro
    import pymc as pm

    with pm.Model():
        pm.HalfFlat("flat")
        pm.LKJCholeskyCov("factor", n=2, eta=2, sd_dist=pm.Exponential.dist(1))
        pm.Normal("sound")
        improper, unnormalised = ub.from_pymc().workflow.log_constant(None).notices
    assert ('for "flat",' in improper.message, 'of "factor" may' in unnormalised.message) == (True, True)
    prior = numpyro.distributions.ImproperUniform(numpyro.distributions.constraints.real, (), ()).expand([2])
    (notice,) = ub.from_numpyro(lambda: numpyro.sample("a", prior)).workflow.log_constant(None).notices
    assert notice.code == "improper-prior"
