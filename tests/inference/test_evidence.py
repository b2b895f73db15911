import json

import jax
import numpy as np
import pytest
from scipy import special, stats

import ububu_dist as ub
from benchmarks.known_evidence import rates, schools, shares
from tests.support import assert_within, random_transport
from ububu_dist.cli import main
from ububu_dist.density.traced.placement import on_host
from ububu_dist.density.traced.target import Target
from ububu_dist.density.workflow import Wanted
from ububu_dist.inference.evidence import marginal
from ububu_dist.inference.evidence.bridge import bridge
from ububu_dist.inference.evidence.proposal import fit_proposal
from ububu_dist.mcmc.hmc import Tuning
from ububu_dist.transforms.geometry import Geometry
from ububu_dist.transforms.linear.banded import BlockTridiagonal
from ububu_dist.transforms.linear.basic import Corner, Dense, Diagonal, LowRank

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
    monkeypatch.setattr(marginal.Chains, "tune", lambda own, _: setattr(own, "tuning", Tuning(1e-3, (1, 1))))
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
    assert Geometry("transport", np.zeros(6), whitening, transform=transport).log_volume() == pytest.approx(
        lacking
    )


@pytest.mark.parametrize("counts", ["argument", "closure", "in scan"])
def test_counts_in_32_bits_cost_the_evidence_and_the_likelihood_no_digits(counts):
    import numpyro
    from numpyro.contrib.control_flow import scan

    n = RANDOM.integers(2_000_000, 9_000_000, 12, dtype=np.int32)
    k, held = RANDOM.binomial(n, 0.3).astype(np.int32), jax.numpy.array(n)

    def model(n, k):
        p = numpyro.sample("p", numpyro.distributions.Beta(2, 2))

        def observe(_, row):
            return None, numpyro.sample("k", numpyro.distributions.Binomial(row[0], p), obs=row[1])

        rows = held if counts == "closure" else n, k
        scan(observe, None, rows) if counts == "in scan" else observe(None, rows)

    posterior, exact = ub.from_numpyro(model, n, k), stats.binom.logpmf(k, n, 0.3)
    groups, _ = posterior.workflow.groups({"p": special.logit([0.3])}, Wanted(True), 0)
    np.testing.assert_allclose(groups.log_likelihood["k"].values[0], exact, atol=1e-6)
    with on_host():
        target = Target(posterior).in_float64()
        found = -target.potential(special.logit([0.3]), target.arrays)
    assert found == pytest.approx(exact.sum() + stats.beta(2, 2).logpdf(0.3) + np.log(0.21), abs=1e-6)


def test_a_plain_densitys_evidence_is_computed_in_float64_too():
    k = np.array([4_000_001, 4_001_377], np.int32)

    def logdensity(x, k):
        return x + (k * x - jax.numpy.exp(x) - jax.scipy.special.gammaln(k + 1)).sum()

    found = ub.evidence(ub.Model(logdensity, 15.0, k, well_behaved=True), inline=True)
    exact = special.gammaln(k.sum() + 1.0) - (k.sum() + 1) * np.log(2) - special.gammaln(k + 1.0).sum()
    assert_within(4, found.log_evidence, exact, found.mcse)
