import pytest
from moto.server import ThreadedMotoServer
from pyarrow import fs

import ububu_dist as ub
from benchmarks.faults import flip_bit
from ububu_dist.store.claim import claim
from ububu_dist.store.directory import RunDirectory
from ububu_dist.store.folder import Folder
from ububu_dist.store.verify import verify


@pytest.fixture
def s3(monkeypatch):
    """Makes URIs on a local stand-in for S3."""
    for key in ("AWS_ACCESS_KEY_ID", "AWS_SECRET_ACCESS_KEY"):
        monkeypatch.setenv(key, "dummy")
    monkeypatch.setenv("AWS_EC2_METADATA_DISABLED", "true")
    server = ThreadedMotoServer("127.0.0.1", 0, verbose=False)
    server.start()
    query = f"?scheme=http&region=us-east-1&endpoint_override=127.0.0.1:{server.get_host_and_port()[1]}"
    filesystem, bucket = fs.FileSystem.from_uri(f"s3://runs{query}&allow_bucket_creation=true")
    filesystem.create_dir(bucket)
    yield lambda path: f"s3://{path}{query}"
    server.stop()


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
