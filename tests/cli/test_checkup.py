import json

import numpy as np
import pytest

from ububu_dist.base.devices import GPUS, recognise
from ububu_dist.cli import main
from ububu_dist.cli.checkup import verdict
from ububu_dist.cli.checkup.examination import Examination, versions
from ububu_dist.cli.checkup.kernels import KERNELS
from ububu_dist.cli.checkup.text import render_checkup
from ububu_dist.runtime.pool import Place

A100, PLACE = GPUS["a100"], Place("node", "node:7", "NVIDIA A100", "0")
REFERENCE = dict.fromkeys(KERNELS, np.ones(3))
SOUND = Examination("gpu", A100, versions(), REFERENCE, 1e-6, 0.9 * A100.rate, 0.97, 1.1)


@pytest.mark.long
def test_a_worker_with_gpu_shaped_kernels_agrees_with_the_cpus_reference(capsys, monkeypatch):
    monkeypatch.setenv("UBUBU_DEVICE", "a100")
    with pytest.raises(SystemExit) as ending:
        main(["doctor", "--inline", "--json"])
    document = json.loads(capsys.readouterr().out)
    (worker,) = document["workers"]
    assert (ending.value.code, document["sound"], worker["record"]) == (0, True, "a100")
    assert 0 < worker["kernel_errors"]["exact"] < 1e-5  # float32 must differ from the float64 reference
    assert "The worker is sound." in render_checkup(document)


@pytest.mark.parametrize(
    ("found", "code"),
    [
        (SOUND, None),
        (SOUND._replace(versions=versions() | {"jax": "0.1"}), "versions"),
        (SOUND._replace(product_error=3e-4), "reduced-precision"),
        (SOUND._replace(kernels=REFERENCE | {"svrg": np.array([1, 1, 1.001])}), "wrong-result"),
        (SOUND._replace(kernels=REFERENCE | {"svrg": np.array([1, 1, np.nan])}), "wrong-result"),
        (SOUND._replace(rate=0.1 * A100.rate), "slow-device"),
        (SOUND._replace(device=A100._replace(memory=8 * 10**9)), "little-memory"),
        (SOUND._replace(device=recognise("gpu", "A100 MIG 1g.5gb", 4 * 10**9), rate=2e12), None),
        (SOUND._replace(busy=0.2), "idle-device"),
        (RuntimeError("CUDA_ERROR_UNKNOWN"), "worker-failed"),
    ],
)
def test_each_fault_is_named_and_ends_the_report(found, code):
    worker = verdict.judge(PLACE, found, REFERENCE, 1)
    assert [fault["code"] for fault in worker["faults"]] == [code] * bool(code)
    text = render_checkup(
        json.loads(json.dumps({"workers": [worker], "faults": [], "versions": versions()}, allow_nan=False))
    )
    assert text.splitlines()[-1].startswith(f"[{code}] node:7: " if code else "The worker is sound")
