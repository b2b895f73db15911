"""A set-up, `sample` or `evidence` that is killed goes on from its journal, to the same result."""

import jax.numpy as jnp
import numpy as np
import pytest

import ububu_dist as ub
from tests.fixtures.write import rows
from ububu_dist.base.encoding import NotPlain, decode, encode
from ububu_dist.density import journal
from ububu_dist.mcmc.hmc import Tuning
from ububu_dist.store.directory import RunDirectory
from ububu_dist.store.verify import verify


class Killed(BaseException):
    """Nothing catches it, so nothing is saved on the way out."""


class Steps:
    """Counts the steps that are computed, and kills the call after `most` of them. All count as slow."""

    def __init__(self, monkeypatch):
        self.count, self.most, recorded = 0, np.inf, journal.Journal._recorded

        def counted(own, *arguments):
            for value in recorded(own, *arguments):
                if (count := self.count + 1) > self.most:
                    own.save()  # as it does every few seconds
                    raise Killed
                self.count = count
                yield value

        monkeypatch.setattr(journal.Journal, "_recorded", counted)
        monkeypatch.setattr(journal, "_BYTES_PER_SECOND", np.inf)

    def of(self, call, most=np.inf):
        self.count, self.most = 0, most
        return call(), self.count


def skewed(bump=0.0):
    """The bump lies within the posterior, and far from the points that identify a model at its start."""
    return ub.Model(
        lambda x: jnp.sum(3 * x - jnp.exp(x - 20) + bump * jnp.exp(-((x - 21) ** 2))), np.zeros(2)
    )


CALLS = {
    "estimate": lambda out: ub.estimate(skewed(), out, inline=True).estimates.mean,
    "rows": lambda out: ub.estimate(rows(), out, gradients="svrg", inline=True).estimates.mean,
    "sample": lambda out: ub.sample(skewed(), 100, out=out, inline=True).posterior["x"].values,
    "evidence": lambda out: ub.evidence(skewed(), out, target_mcse=0.02, inline=True).log_evidence,
}


@pytest.mark.parametrize("name", CALLS)
def test_a_killed_call_repeats_few_of_its_steps_and_gives_the_same_result(name, tmp_path, monkeypatch):
    steps, call, out = Steps(monkeypatch), CALLS[name], tmp_path / "killed"
    expected, whole = steps.of(lambda: call(tmp_path / "whole"))
    with pytest.raises(Killed):
        steps.of(lambda: call(out), whole - 2)
    assert list(out.glob("journal/*")) and verify(RunDirectory.open(out)).faults == []
    found, repeated = steps.of(lambda: call(out))
    np.testing.assert_array_equal(found, expected)
    assert repeated <= 2 < whole / 4 and not list(out.glob("journal/*"))


def test_a_model_that_has_changed_within_its_posterior_starts_again(tmp_path, monkeypatch):
    def draws(bump, out):
        return ub.sample(skewed(bump), 100, out=tmp_path / out, inline=True).posterior["x"].values

    steps = Steps(monkeypatch)
    with pytest.raises(Killed):
        steps.of(lambda: draws(0.0, "killed"), 1000)
    np.testing.assert_equal(steps.of(lambda: draws(1.0, "killed")), steps.of(lambda: draws(1.0, "new")))


def test_only_plain_values_are_encoded_and_they_come_back_as_they_were():
    value = {"a": (Tuning(np.float32(0.5), (1, 2)), [None, "text", np.inf]), 3: np.eye(2, dtype=bool)}
    assert repr(decode(*encode(value))) == repr(value)
    with pytest.raises(NotPlain):
        encode([ValueError()])
    with pytest.raises(KeyError):
        decode('["os:system", "true"]', b"")
