import itertools
from contextlib import suppress

import pytest

import ububu_dist as ub
from benchmarks.faults import flip_bit
from benchmarks.object_store import local_s3, signal_at_write
from tests.synthetic import fill, make_run
from ububu_dist.runtime.signals import Interrupts
from ububu_dist.store import claim as claims
from ububu_dist.store.claim import claim
from ububu_dist.store.directory import SUBFOLDERS, RunDirectory
from ububu_dist.store.folder import Folder
from ububu_dist.store.verify import verify


@pytest.fixture(scope="module")
def s3():
    with local_s3() as uri:
        yield uri


def test_a_run_on_s3_is_claimed_repaired_and_extended_like_a_local_one(s3, tmp_path):
    job, uri = tmp_path / "job.toml", s3("runs/a")
    job.write_text('[model]\nkind = "gaussian"\ndimension = 2\n[estimator]\nchains = 32\nreplicates = 4')
    ub.run(job, uri, inline=True)
    folder = Folder(uri)
    with claim(folder, print), pytest.raises(ub.InputError, match="in use"):
        ub.resume(uri, inline=True)
    victim = min(folder.sizes("results"))
    folder.write(victim, flip_bit(folder.read(victim)))
    assert ub.load(uri).status == "partial"
    remote = ub.resume(uri, 6, inline=True)
    ub.run(job, tmp_path / "local", inline=True)
    assert (
        remote.to_dict()["quantities"]
        == ub.resume(tmp_path / "local", 6, inline=True).to_dict()["quantities"]
    )
    assert verify(RunDirectory.open(uri)).faults == []
    assert len(folder.sizes("damaged")) == 1


def test_a_missing_bucket_is_explained(s3):
    with pytest.raises(ub.InputError, match="holds no run"):
        ub.load(s3("absent/a"))
    with pytest.raises(ub.UbubuError, match="Cannot write absent/a"):
        Folder(s3("absent/a")).write("run.json", b"{}")


def test_a_signal_at_any_write_leaves_no_empty_object_and_no_claim(s3, monkeypatch):
    monkeypatch.setattr(claims, "_SETTLE_SECONDS", 0)
    for number in itertools.count():
        uri = s3(f"runs/signal{number}")
        with (
            Interrupts(),
            signal_at_write(number) as hit,
            suppress(KeyboardInterrupt),
            claim(Folder(uri), id),
        ):
            fill(make_run(uri, replicates=2), per_file=100)
            assert not hit
        sizes = {name: size for each in ("", *SUBFOLDERS) for name, size in Folder(uri).sizes(each).items()}
        assert all(sizes.values())
        assert "claim.json" not in sizes
        if not hit:
            break
    assert number > 10
