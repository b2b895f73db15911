"""Logistic, Poisson and multinomial regression with an independent Gaussian prior."""

import itertools
from collections.abc import Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from ububu_dist.base.devices import current_device
from ububu_dist.density.model import Model
from ububu_dist.frontends.builtin.design import Design
from ububu_dist.frontends.builtin.links import LINKS, Link, curvature
from ububu_dist.frontends.builtin.workflow import (
    COLUMN,
    LAWS,
    RowsWorkflow,
    design_data,
    log_factorials,
    log_normal_constant,
    normal_prior,
    predictors,
)

_BLOCK_ROWS = (256, 2048)  # smaller blocks multiply slowly, and larger ones overflow the cache
_GRAM_ROWS = 4096  # bounds the weighted copy of the design

Rows = tuple[Any, ...]  # the design matrix, the response, and any offset


def regression_model(link_name: str, design: Design, prior_variance: float) -> Model:
    link, classes, predict = LINKS[link_name], design.classes, design.predict
    by_class = link_name == "softmax"
    axes = (classes, design.columns) if by_class else (design.columns,)
    labels: dict[str, Sequence[Sequence[str]]] = {"beta": axes}
    if predict is not None:
        labels["p"] = ([str(row) for row in range(len(predict))], classes)
    response = design.response.astype(np.int32 if by_class else np.float64)

    variances = np.full([len(axis) for axis in axes], prior_variance)
    dropped = np.zeros(len(response)) if by_class else -log_factorials(response)

    def terms(params: dict[str, Array], rows: Rows) -> Array:
        # For a single vector, XLA would carry out the transpose of the design.
        beta, (design, response, *offset) = link.contrast(params["beta"]), rows
        predictor = design @ beta if beta.ndim == 1 else beta @ design.T
        return link.log_likelihood(sum(offset, predictor), response)

    def likelihood_gradient(params: dict[str, Array], rows: Rows) -> Array:
        contrast, pull_back = jax.vjp(link.contrast, params["beta"])
        return pull_back(_summed_score(link, contrast, rows))[0]

    def hessian(params: dict[str, np.ndarray], rows: Rows) -> np.ndarray:
        build = _multinomial_hessian if by_class else _scalar_hessian
        matrix = build(link, params["beta"], *rows)
        matrix[np.diag_indices_from(matrix)] += 1 / prior_variance
        return matrix

    return Model(
        init={"beta": np.zeros([len(axis) for axis in axes])},
        data=(design.matrix, response, *(() if design.offset is None else (design.offset,))),
        log_prior=lambda params: -0.5 * jnp.sum(params["beta"] ** 2) / prior_variance,
        log_likelihood=lambda params, rows: jnp.sum(terms(params, rows)),
        likelihood_gradient=likelihood_gradient,
        hessian=hessian,
        observables=None
        if predict is None
        else lambda params, test: {"p": jax.nn.softmax(test @ params["beta"].T)},
        observable_data=predict,
        well_behaved=True,
        keep_parameters=True,
        labels=labels,
        coords={COLUMN: design.columns},
        notes=design.notes,
        workflow=RowsWorkflow(
            design.response_name,
            response.astype(int),
            design_data(design),
            lambda draws: LAWS[link_name](predictors(design, draws["beta"])),
            log_normal_constant(variances) + dropped.sum(),
            terms,
            dropped,
            normal_prior(variances),
        ),
    )


def _summed_score(link: Link, beta: Array, rows: Rows) -> Array:
    """The gradient of the log likelihood in beta. A CPU takes the rows in blocks that fit its cache."""

    def of(design: Array, response: Array, *offset: Array) -> Array:
        return link.score(sum(offset, beta @ design.T), response) @ design

    count, columns = rows[0].shape
    elements = current_device().block(1)
    size = count if elements is None else int(np.clip(elements // columns, *_BLOCK_ROWS))
    if count <= 2 * size:
        return of(*rows)

    def add_block(index: Array, total: Array) -> Array:
        return total + of(*(lax.dynamic_slice_in_dim(array, index * size, size) for array in rows))

    remainder = of(*(array[count - count % size :] for array in rows))
    return lax.fori_loop(0, count // size, add_block, remainder)


def _gram(design: np.ndarray, weights: np.ndarray) -> np.ndarray:
    """Xᵀ diag(weights) X, for weights that are not negative."""
    if current_device().is_gpu:
        return np.array(jnp.einsum("ri,r,rj->ij", design, weights, design))
    total = np.zeros((design.shape[1],) * 2)
    for start in range(0, len(design), _GRAM_ROWS):
        rows = slice(start, start + _GRAM_ROWS)
        block = design[rows] * np.sqrt(weights[rows, None])
        total += block.T @ block
    return total


def _scalar_hessian(
    link: Link, beta: np.ndarray, design: np.ndarray, response: np.ndarray, *offset: np.ndarray
) -> np.ndarray:
    return _gram(design, np.maximum(curvature(link, sum(offset, design @ beta), response), 0))


def _multinomial_hessian(
    _link: Link, beta: np.ndarray, design: np.ndarray, _response: np.ndarray
) -> np.ndarray:
    """One block for each pair of classes. Each row of blocks sums to zero, which gives the diagonal ones."""
    logits = beta @ design.T
    probability = np.exp(logits - logits.max(axis=0))
    probability /= probability.sum(axis=0)
    blocks = np.zeros(beta.shape * 2)
    if current_device().is_gpu:
        design = jax.device_put(design)  # once, for all the pairs
    for a, b in itertools.combinations(range(len(beta)), 2):
        gram = _gram(design, probability[a] * probability[b])
        blocks[a, :, b] = blocks[b, :, a] = -gram
        blocks[a, :, a] += gram
        blocks[b, :, b] += gram
    return blocks.reshape(beta.size, beta.size)
