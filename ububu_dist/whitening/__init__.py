"""The released import path of `BlockTridiagonal`."""
