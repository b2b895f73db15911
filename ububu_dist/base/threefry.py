"""Threefry-2x32-20 (Salmon et al., 2011), the counter-based generator behind all sampling noise.

It gives the same words as JAX's own, but is unrolled so that XLA fuses and vectorises it on a CPU.
It uses operators only, so NumPy arrays work too and importing it does not load JAX.
"""

from typing import Any

Words = tuple[Any, Any]

_ROTATIONS = ((13, 15, 26, 6), (17, 29, 16, 24))
_PARITY = 0x1BD11BDA


def threefry(key: Words, counter: Words) -> Words:
    """Two random words for each counter. All four inputs are uint32 arrays that broadcast together."""
    schedule = (key[0], key[1], key[0] ^ key[1] ^ _PARITY)
    low, high = counter[0] + key[0], counter[1] + key[1]
    for block in range(1, 6):
        for bits in _ROTATIONS[(block - 1) % 2]:
            low = low + high
            high = ((high << bits) | (high >> (32 - bits))) ^ low
        low = low + schedule[block % 3]
        high = high + schedule[(block + 1) % 3] + block
    return low, high
