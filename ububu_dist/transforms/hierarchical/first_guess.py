"""A first transport, by least squares on draws and their gradients. Its scalars are only mapped linearly."""

import numpy as np
from scipy.special import logit

from ububu_dist.density.interface import LogDensity
from ububu_dist.mcmc.convergence import spread
from ububu_dist.transforms.hierarchical.compiled import HierarchicalMap
from ububu_dist.transforms.hierarchical.groups import GroupLayer
from ububu_dist.transforms.hierarchical.layers import Transport
from ububu_dist.transforms.hierarchical.roles import Layer, Roles, layer_prior
from ububu_dist.transforms.hierarchical.scalars import Scalars, feature_count
from ububu_dist.transforms.linear.basic import Corner

MOST_DENSE = 320  # coordinates: a dense A of this size costs about as much as the rest of the transport
_CORNER = 96  # in a larger model, A is dense in this many leading coordinates and diagonal in the rest
_MOST_LINKS = 1 << 17  # weights from the earlier layers to one layer
_FEW_LINKS = 32  # inputs to a layer if all would exceed `_MOST_LINKS`: enough for an array of fixed effects
_NUDGE = 0.01  # in sds
_LEAST_SHARE = 0.02  # the data's precision, over the prior's. From zero, Adam could never raise it.
_COUPLED = 3.0  # groups are coupled if their sd given the scalars is this many times their sd given all else
_SOFTNESS = (0.1, 0.99)  # the limits of its sigmoid. Nearer to 0 or 1, Adam could hardly change it.


def first_guess(
    density: LogDensity, roles: Roles, draws: np.ndarray, random: np.random.Generator
) -> HierarchicalMap:
    """Fit a map to `draws`, [draws, dimension], one layer at a time."""
    theta = draws[:, roles.scalars]
    origin = theta.mean(axis=0)
    covariance = np.atleast_2d(np.cov(theta.T))
    frame = np.linalg.cholesky(covariance + 1e-12 * np.diag(covariance.diagonal()))
    design = np.column_stack([np.ones(len(draws)), np.linalg.solve(frame, (theta - origin).T).T])
    gradients, priors = density.evaluate_rows(draws)[1], density.prior_rows(draws)
    layers: list[GroupLayer] = []
    for layer in roles.layers:
        own = layer.members
        nudges = np.zeros_like(draws)
        signs = random.choice([-1.0, 1.0], (len(draws), len(own)))
        nudges[:, own] = _NUDGE * signs / spread(gradients[:, own])
        curvature = (density.evaluate_rows(draws + nudges)[1] - gradients)[:, own] / nudges[:, own]
        prior, u, slopes = layer_prior(layer, draws, priors), draws[:, own], gradients[:, own]
        # A coupled group's gradient is mostly noise from the other groups, so use only the draws.
        residuals = u - design @ np.linalg.lstsq(design, u)[0]
        if np.median(spread(residuals) * spread(slopes)) > _COUPLED:
            slopes = residuals / residuals.var(axis=0)
        sizes = [len(earlier.origin) for earlier in layers]
        layers.append(_groups(layer, design, u, slopes, curvature, prior, sizes))
    order, dimension = roles.order, draws.shape[1]
    dense = dimension if dimension <= MOST_DENSE else _CORNER
    transport = Transport(order, np.argsort(order), Scalars.affine(origin, frame), tuple(layers))
    return HierarchicalMap(Corner(np.eye(dense), np.ones(dimension - dense)), transport)


def _groups(
    layer: Layer,
    design: np.ndarray,
    u: np.ndarray,
    gradient: np.ndarray,
    curvature: np.ndarray,
    prior: tuple[np.ndarray, np.ndarray],
    earlier: list[int],
) -> GroupLayer:
    """Fit one layer. A gradient less the prior's part is the data's precision times (u - the data's mean)."""
    (location, scale), size, solve = prior, u.shape[1], np.linalg.pinv(design)
    origin, typical = u.mean(axis=0), np.median(scale, axis=0)
    pull = gradient - (u - location) / scale**2
    of_data = np.maximum(np.abs(curvature - scale**-2.0), 1e-6 * np.abs(curvature) + 1e-300)
    log_root = solve @ np.log(of_data) / 2
    log_root[0] = 0
    growth = np.exp(design @ log_root)

    def regress(distance: np.ndarray, force: np.ndarray, back: np.ndarray) -> tuple[np.ndarray, ...]:
        """Fit force = precision·distance - design·weights. Returns precision, weights and the misfit."""
        left_distance, left_force = (values - design @ (solve @ values) for values in (distance, force))
        precision = (left_distance * left_force).sum(axis=0) / (left_distance**2).sum(axis=0)
        precision = np.fmax(precision, _LEAST_SHARE / typical**2)
        misfit = np.abs(back * (left_force - precision * left_distance)).mean(axis=0)
        return precision, solve @ (precision * distance - force), misfit

    centred = regress(u - origin, pull / growth**2, growth)
    non_centred = regress(growth * (u - np.median(location, axis=0)), pull / growth, np.ones(1))
    is_centred = (centred[2] < non_centred[2]) | (np.ptp(scale, axis=0) > 0)
    precision = np.where(is_centred, centred[0], non_centred[0])
    unit, root = (precision + typical**-2.0) ** -0.5, np.sqrt(precision)
    log_root[0] = np.log(root * unit)
    mean = centred[1] / precision / unit * is_centred
    mean[0] += (np.median(location, axis=0) - origin) / unit * ~is_centred
    lean = non_centred[1] / root * ~is_centred

    def by_feature(weights: np.ndarray) -> np.ndarray:
        return np.pad(weights, ((0, feature_count(design.shape[1] - 1) - len(weights)), (0, 0)))

    fitted = [] if layer.declared else [(location - origin) / unit, np.log(scale / unit)]
    softness = by_feature(np.zeros((1, 1)))[:, 0]
    softness[0] = _softness(design, solve, u / unit, root * unit, root)
    linked = sum(earlier) if sum(earlier) * size <= _MOST_LINKS else min(sum(earlier), _FEW_LINKS)
    return GroupLayer(
        origin=origin,
        unit=unit,
        prior=np.reshape(
            [by_feature(solve @ values) for values in fitted], (len(fitted), len(softness), size)
        ).swapaxes(0, 1),
        prior_shift=np.zeros(size),
        prior_log_factor=np.zeros(size),
        data=np.stack([by_feature(weights) for weights in (log_root, mean, lean)], axis=1),
        tilt=np.zeros((2, size)),
        soft_direction=root / np.sqrt(np.mean(root**2)),
        softness=softness,
        link=np.zeros((len(earlier) + linked, size)),
        aligned=np.zeros((earlier.count(size), size)),
    )


def _softness(
    design: np.ndarray, solve: np.ndarray, v: np.ndarray, share: np.ndarray, root: np.ndarray
) -> float:
    """The value of `GroupLayer.softness` at which a shift of the whole layer has the draws' variance."""
    soft = share * root / np.linalg.norm(root)
    along = v @ soft / np.linalg.norm(soft)
    variance = np.var(along - design @ (solve @ along))
    return float(logit(np.clip((1 - 1 / variance) / (soft @ soft), *_SOFTNESS)))
