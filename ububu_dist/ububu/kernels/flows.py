"""The exact flows into which kinetic Langevin dynamics is split. U, O and H are the paper's names."""

import math
from typing import NamedTuple

import jax.numpy as jnp
from jax import Array


class Flow(NamedTuple):
    """The flow U, with friction and noise but no force: x += gain·v + n_x, then v = decay·v + n_v.

    With independent standard normals p and q, n_v = velocity_noise·p and n_x = shared_noise·p + own_noise·q.
    O is the same flow with x held fixed.
    """

    decay: float
    gain: float
    velocity_noise: float
    shared_noise: float
    own_noise: float


FULL_REFRESH = Flow(decay=0.0, gain=0.0, velocity_noise=1.0, shared_noise=0.0, own_noise=0.0)


def flow(time: float, friction: float) -> Flow:
    """The coefficients of U(time), accurate in float64 for any friction·time."""
    if time == 0:
        return Flow(1.0, 0.0, 0.0, 0.0, 0.0)
    a = friction * time
    loss = -math.expm1(-a)
    velocity_noise = math.sqrt(-math.expm1(-2 * a))
    shared = loss**2 / friction / velocity_noise
    own = math.sqrt(_position_numerator(a) / friction**2 - shared**2)
    return Flow(math.exp(-a), loss / friction, velocity_noise, shared, own)


def _position_numerator(a: float) -> float:
    """2a - 3 + 4e^-a - e^-2a."""
    if a > 1:
        return 2 * a - 3 + 4 * math.exp(-a) - math.exp(-2 * a)
    # The series avoids cancellation: the closed form is O(a^3) from O(1) terms.
    return math.fsum((4 - 2**n) * (-a) ** n / math.factorial(n) for n in range(3, 30))


def drift(position: Array, velocity: Array, by: Flow, normals: Array, moving: Array) -> tuple[Array, Array]:
    """Apply U where `moving`, and O elsewhere. `normals` holds p and q as real and imaginary parts."""
    p, q = normals.real, normals.imag
    shift = by.gain * velocity + (by.shared_noise * p + by.own_noise * q)
    return jnp.where(moving, position + shift, position), by.decay * velocity + by.velocity_noise * p


def rotate(position: Array, velocity: Array, angle: Array) -> tuple[Array, Array]:
    """H: the Hamiltonian flow of a standard Gaussian."""
    cos, sin = jnp.cos(angle), jnp.sin(angle)
    return cos * position + sin * velocity, cos * velocity - sin * position
