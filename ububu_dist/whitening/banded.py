"""The released import path of `BlockTridiagonal`."""

from ububu_dist.transforms.linear.banded import BlockTridiagonal

__all__ = ["BlockTridiagonal"]
