"""The paper's chains on the logistic target, transcribed into plain NumPy, one chain at a time.

Each level is run on its own. All that levels share is the noise ξ and the minibatches ω.
"""

import numpy as np

from tests.support import LOGISTIC
from ububu_dist.ububu.kernels.noise import Moment, Use, words


def step_u(x, v, time, friction, xi):
    """U(x, v, h/2, ξ¹, ξ²), with `time` for h/2."""
    h, eta = 2 * time, np.exp(-friction * time)
    z1 = np.sqrt(h / 2) * xi[0]
    share = (1 - eta) / (1 + eta) * 4 / (friction * h)
    z2 = np.sqrt((1 - eta**2) / (2 * friction)) * (np.sqrt(share) * xi[0] + np.sqrt(1 - share) * xi[1])
    x = x + (1 - eta) / friction * v + np.sqrt(2 / friction) * (z1 - z2)
    return x, eta * v + np.sqrt(2 * friction) * z2


def random_words(key, use, unit, phase, lanes):
    at = Moment(np.array([unit], np.uint32), np.array([phase], np.uint32))
    return words(key, use, at, np.asarray(lanes, np.uint32))


def box_muller(radial, angular):
    radius, angle = np.sqrt(-2 * np.log((radial + 0.5) / 2**32)), 2 * np.pi * (angular / 2**32)
    return radius * np.cos(angle), radius * np.sin(angle)


def recorded_noise(schedule, key):
    """The ξ, as [ticks, 2, dimension], that give the Brownian path which the kernel draws for this key.

    The kernel draws the noise of one or two U flows at once, by Cholesky with the velocity first.
    """
    events = schedule.events(0, schedule.end)
    tick, friction = schedule.settings.step_size / schedule.unit, schedule.settings.friction
    xi = np.zeros((schedule.end, 2, 2))
    for span, unit, phase in zip(events.span, events.unit, events.phase, strict=True):
        if span:
            x = v = np.zeros(2 * span)
            for basis in np.eye(2 * span).reshape(span, 2, -1):
                x, v = step_u(x, v, tick, friction, basis)
            response = np.stack([v, x])
            normals = box_muller(*random_words(key, Use.FLOW, unit, phase, range(2)))
            noise = np.linalg.cholesky(response @ response.T) @ normals
            end = unit * schedule.unit + phase + 1
            xi[end - span : end] = (np.linalg.pinv(response) @ noise).reshape(span, 2, 2)
    return xi


def recorded_minibatches(settings, key, finest, units):
    """ω by level and step: drawn at the finest level, and one of two by a coin at each coarser one."""
    omega = {
        finest: [
            random_words(key, Use.MINIBATCH, unit, step, range(settings.minibatch))[0] % len(LOGISTIC.labels)
            for unit in range(units)
            for step in range(2**finest)
        ]
    }
    for level in reversed(range(finest)):
        coins = [
            int(random_words(key, Use.COIN, unit, step, [finest - level])[0][0] % 2)
            for unit in range(units)
            for step in range(2**level)
        ]
        omega[level] = [omega[level + 1][2 * step + coin] for step, coin in enumerate(coins)]
    return omega


def gradient(kind, z, anchor, omega):
    x, x_hat = (LOGISTIC.mode + LOGISTIC.matrix @ point for point in (z, anchor))
    if kind == "exact":
        found = LOGISTIC.gradient(x)
    elif kind == "approx":
        found = LOGISTIC.gradient(x_hat) + LOGISTIC.hessian(LOGISTIC.mode) @ (x - x_hat)
    else:
        rows, rows_hat = LOGISTIC.row_gradients(x), LOGISTIC.row_gradients(x_hat)
        change = len(rows) / len(omega) * (rows - rows_hat)[omega].sum(axis=0)
        found = x / LOGISTIC.prior_variance + rows_hat.sum(axis=0) + change
    return LOGISTIC.matrix.T @ found


def observed(z, g=None):
    y = LOGISTIC.outputs(LOGISTIC.mode + LOGISTIC.matrix @ z) - LOGISTIC.centre
    if g is None:
        return y, y**2
    jacobian = LOGISTIC.jacobian
    return y, y**2, jacobian @ g, (jacobian @ z) * (jacobian @ g) - (jacobian**2).sum(axis=1)


def run_level(settings, level, units, start, xi, omega):
    """The last position and velocity, and the averages over the last K of `units` units."""
    h, steps, inexact = settings.step_size / 2**level, units * 2**level, settings.gradients != "exact"
    window = steps - settings.samples * 2**level
    begins = window - (settings.burn_in + level * settings.burn_in_per_level) * 2**level
    halves = xi.reshape(steps, 2, -1, 2, 2)

    def half_step(x, v, noises, move):
        for noise in noises:
            moved, v = step_u(x, v, h / 2 / len(noises), settings.friction, noise)
            x = moved if move else x
        return x, v

    x, v = start if inexact else (np.zeros(2), start[1])
    seen = []
    for step in range(steps):
        ubu = step >= begins and not (inexact and level == 0)
        x, v = half_step(x, v, halves[step, 0], ubu)
        if ubu:
            if (step - begins) % (settings.anchor_every or 1) == 0:
                anchor = x
            g = gradient(settings.gradients, x, anchor, omega and omega[level][step])
            v = v - h * g
        elif inexact:
            x, v = np.cos(h) * x + np.sin(h) * v, np.cos(h) * v - np.sin(h) * x
            g = x
        if step >= window and settings.control_variates:
            seen.append(observed(x, g))
        x, v = half_step(x, v, halves[step, 1], ubu)
        if step >= window and not settings.control_variates and (step + 1) % 2**level == 0:
            seen.append(observed(x))
    return x, v, np.mean(seen, axis=0)


def run_ladder(schedule, key):
    settings, finest = schedule.settings, schedule.level + schedule.rungs - 1
    units = settings.burn_in + finest * settings.burn_in_per_level + settings.samples
    start = box_muller(*random_words(key, Use.START, 0, 0, range(2)))
    xi = recorded_noise(schedule, key)
    omega = settings.minibatch and recorded_minibatches(settings, key, finest, units)
    rungs = [run_level(settings, at, units, start, xi, omega) for at in range(schedule.level, finest + 1)]
    return [np.array(field) for field in zip(*rungs, strict=True)]
