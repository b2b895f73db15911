"""The form of a whitening that is quickest on a device. Every form is the same map."""

from typing import Any

from ububu_dist.base.devices import Device
from ububu_dist.transforms.linear.banded import BlockTridiagonal
from ububu_dist.transforms.linear.basic import Whitening
from ububu_dist.transforms.linear.halving import Halving
from ububu_dist.transforms.linear.triangular import in_panels


def for_kernels(whitening: Whitening, device: Device) -> Any:
    """Returns the same map, arranged for `device`. Only its `apply` and `transpose` may be used."""
    if not device.is_gpu:
        return in_panels(whitening)
    return Halving.of(whitening) if type(whitening) is BlockTridiagonal else whitening
