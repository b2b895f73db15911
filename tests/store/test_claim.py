import errno
import fcntl
import io
import itertools
import json
import subprocess
import sys
from contextlib import contextmanager

import pytest

from benchmarks.harness import wait_until
from ububu_dist.errors import InputError, UbubuError
from ububu_dist.store import claim as claims
from ububu_dist.store.claim import claim
from ububu_dist.store.folder import Folder

HOLDER = """
import sys
from ububu_dist.store import claim, folder
if sys.argv[2] == "lease":
    claim._lock = lambda folder: None
with claim.claim(folder.Folder(sys.argv[1]), print):
    print(flush=True)
    input()
"""


@pytest.fixture
def without_locks(monkeypatch):
    def unsupported(*_):
        raise OSError(errno.ENOLCK, "No locks available")

    monkeypatch.setattr(fcntl, "flock", unsupported)
    monkeypatch.setattr(claims, "_BEAT_SECONDS", 0.03)
    monkeypatch.setattr(claims, "_SETTLE_SECONDS", 0)


@pytest.mark.parametrize("kind", ["lock", "lease"])
def test_a_live_driver_is_refused_and_a_dead_ones_claim_clears(tmp_path, kind, request):
    if kind == "lease":
        request.getfixturevalue("without_locks")
    command = [sys.executable, "-c", HOLDER, tmp_path, kind]
    with subprocess.Popen(command, stdin=subprocess.PIPE, stdout=subprocess.PIPE) as holder:
        holder.stdout.readline()
        with pytest.raises(InputError, match=f"process {holder.pid}"), claim(Folder(tmp_path), print):
            pass
        holder.kill()
    said = []
    with claim(Folder(tmp_path), said.append):
        assert said == []  # on one machine, there is no wait


@pytest.mark.usefixtures("without_locks")
def test_a_driver_on_another_machine_is_known_by_its_heartbeat(tmp_path, monkeypatch):
    with claim(Folder(tmp_path), print):
        monkeypatch.setattr(claims, "_this_process", lambda: {"machine": "another"})
        with pytest.raises(InputError, match="in use"), claim(Folder(tmp_path), print):
            pass
    assert not (tmp_path / "claim.json").exists()


@pytest.mark.usefixtures("without_locks")
def test_a_silent_claim_from_another_machine_is_taken_over(tmp_path, monkeypatch):
    monkeypatch.setattr(claims, "_SILENT_SECONDS", 0.1)
    (tmp_path / "claim.json").write_text(json.dumps({"machine": "gone", "host": "old-head", "id": "theirs"}))
    said = []
    with claim(Folder(tmp_path), said.append):
        assert "theirs" not in (tmp_path / "claim.json").read_text()
    assert "old-head" in said[0]


@pytest.mark.usefixtures("without_locks")
def test_a_driver_that_was_taken_over_finds_out(tmp_path):
    with claim(Folder(tmp_path), print) as check:

        def usurp():
            (tmp_path / "theirs").write_text(json.dumps({"id": "theirs"}))
            (tmp_path / "theirs").replace(tmp_path / "claim.json")
            check()

        with pytest.raises(UbubuError, match="took over"):
            wait_until(usurp, "the loss was noticed")
    assert "theirs" in (tmp_path / "claim.json").read_text()


@pytest.mark.usefixtures("without_locks")
@pytest.mark.parametrize("fault", ["gone", "cut"])
def test_a_heartbeat_during_a_read_does_not_hide_the_holder(tmp_path, monkeypatch, fault):
    """GCS answers "not found" for the version that was opened; S3 gives new bytes at the old length."""
    folder, reads = Folder(tmp_path), itertools.count()
    plain = folder.open

    @contextmanager
    def replaced_at_first(name):
        with plain(name) as stream:
            first = next(reads) == 0
            if first and fault == "gone":
                raise FileNotFoundError(name)
            yield io.BytesIO(stream.read()[:-1]) if first else stream

    monkeypatch.setattr(folder, "open", replaced_at_first)
    with claim(Folder(tmp_path), print), pytest.raises(InputError, match="in use"), claim(folder, print):
        pass
