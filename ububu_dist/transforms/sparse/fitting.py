"""Fitting the sparse map. It needs no earlier draws, so for a large model it replaces the warm-up."""

from functools import partial
from typing import Any

import numpy as np

from ububu_dist.density.interface import ROWS
from ububu_dist.density.starts import usable
from ububu_dist.density.traced.target import Target
from ububu_dist.errors import NumericalError
from ububu_dist.mcmc.adaptation import adapt, widest
from ububu_dist.mcmc.convergence import effective_size
from ububu_dist.mcmc.hmc import Draws
from ububu_dist.transforms.fit import Fit, unsettled_notice
from ububu_dist.transforms.geometry import Geometry
from ububu_dist.transforms.linear.basic import Diagonal
from ububu_dist.transforms.pullback import Transported
from ububu_dist.transforms.sparse.following import follow
from ububu_dist.transforms.sparse.marginal import Laplace, LatentGaussian
from ububu_dist.transforms.sparse.structure import Structure

_BIASED = 3.0  # a parameter becomes a scale if its joint and marginal modes are this many sds apart
_SHIFTED, _FITS = 1.5, 3  # refit if the scales' draws are this many sds off centre, up to 3 fits in all
_ARRIVING, _SEGMENT = 20, 80  # gradients for each chain: of burn-in, and in the first round. Rounds double,
_LONGEST, _PATIENCE = (320, 2560), 2.0  # up to a length in this range that takes about this many seconds
_FIRST_STEP = 0.5
_SETTLED = 40  # the ESS that every scale, and the median coordinate, must reach


@np.errstate(all="ignore")
def fit_field(target: Target, structure: Structure, near: np.ndarray, random: np.random.Generator) -> Fit:
    laplace, here = _with_scales(target, structure, near)
    for _ in range(_FITS):
        here, frame = laplace.peak(here)
        field, hidden = follow(laplace, here, frame)
        view, count = Transported(target, field), len(frame)
        segment = _chains(view, count, random)
        shift = np.median(np.concatenate(segment.z)[:, :count], axis=0)
        if np.abs(shift).max(initial=0) < _SHIFTED:
            break
        # Laplace's method is biased if each group has few data, so shift the marginal towards the draws.
        laplace = laplace._replace(tilt=laplace.tilt - np.linalg.solve(frame.T, shift))
        here = laplace.beside(here, here.x[laplace.structure.scales] + frame @ shift)
    w, gradient = segment.z, segment.gradient
    scale = np.nan_to_num(np.sqrt(w.std(axis=(0, 1)) / gradient.std(axis=(0, 1))), nan=1).clip(1e-3, 1e3)
    centre = (w - scale**2 * gradient).mean(axis=(0, 1))
    z = (w - centre) / scale
    geometry = Geometry("sparse", centre, Diagonal(scale), (widest(z, random) ** -2, 1.0), transform=field)
    x = view.locate(np.concatenate(w))
    doubts = () if _settled(segment, count) else (unsettled_notice(target, x.reshape(w.shape)),)
    fit = Fit.of(geometry, x.reshape(w.shape), z, segment.spacing, doubts, random)
    return fit._replace(diverged=segment.outcomes.lost.mean(), hidden=hidden)


def _with_scales(target: Target, structure: Structure, x: np.ndarray) -> tuple[Laplace, LatentGaussian]:
    """Make a scale of each `doubtful` parameter, unless the field offsets it, as it may an intercept."""
    laplace = Laplace(target, structure)
    try:
        here = laplace.given(x)
        scales = [place for place in structure.doubtful if not abs(laplace.bias(here, place)) < _BIASED]
    except NumericalError:
        scales = list(structure.doubtful)
        if not scales:
            raise
    if scales:
        laplace = Laplace(target, structure.with_scales(np.array(scales)))
        here = laplace.given(x)
    return laplace, here


def _chains(view: Transported, scales: int, random: np.random.Generator) -> Draws:
    """Run HMC from standard normal starts, in longer and longer rounds until the chains settle."""
    z = usable(view.evaluate_rows, view.start, random.standard_normal((ROWS, view.dimension)))
    go_on: Any = partial(adapt, view.evaluate_rows, duration=np.pi, random=random, gaussian=True)
    segment = go_on(z, np.full(ROWS, _FIRST_STEP), gradients=_ARRIVING)
    longest = np.clip(_PATIENCE / (ROWS * view.row_seconds()), *_LONGEST)
    for length in (_SEGMENT << doubling for doubling in range(int(np.log2(longest / _SEGMENT)) + 1)):
        step_size = np.full(ROWS, np.median(segment.tuning.step_size))
        segment = go_on(segment.z[:, -1], step_size, gradients=length, shared=True)
        if _settled(segment, scales):
            break
    return segment


def _settled(segment: Draws, scales: int) -> bool:
    """Whether the ESS is enough. The field's median is used, since the least of thousands is mostly noise."""
    ess = effective_size(segment.z)
    return bool(min([np.median(ess), *ess[:scales]]) >= _SETTLED)
