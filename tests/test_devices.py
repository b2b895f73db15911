import pytest

from ububu_dist.base.devices import CPU, GPUS, recognise
from ububu_dist.errors import InputError


@pytest.mark.parametrize(
    ("description", "name"),
    [
        ("NVIDIA A100-SXM4-80GB", "a100"),
        ("Tesla T4", "t4"),
        ("NVIDIA L4", "l4"),
        ("NVIDIA L40S", "gpu"),
        ("NVIDIA A10G", "a10g"),
        ("NVIDIA H200", "h200"),
        ("NVIDIA GH200 480GB", "gh200"),
        ("NVIDIA A100-SXM4-40GB MIG 1g.5gb", "a100-mig-1g"),
    ],
)
def test_a_gpu_is_known_by_its_name_and_keeps_its_own_memory(description, name):
    device = recognise("gpu", description, 123)
    assert (device.name, device.memory, device.is_gpu, device.block(1)) == (name, 123, True, None)


def test_the_environment_can_name_the_record(monkeypatch):
    assert recognise("cpu", "cpu", None) == CPU
    monkeypatch.setenv("UBUBU_DEVICE", "H100")
    assert recognise("cpu", "cpu", None) == GPUS["h100"]
    monkeypatch.setenv("UBUBU_DEVICE", "abacus")
    with pytest.raises(InputError, match=r"UBUBU_DEVICE=abacus .* a100"):
        recognise("cpu", "cpu", None)
