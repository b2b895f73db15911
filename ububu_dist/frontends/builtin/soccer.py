"""The paper's Poisson model of football scores, where each team's strengths follow weekly random walks."""

from collections.abc import Sequence
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array
from scipy.fft import dct, idct

from ububu_dist.data.matches import Matches
from ububu_dist.density.model import Model
from ububu_dist.density.workflow import Variable
from ububu_dist.errors import InputError
from ububu_dist.frontends.builtin.links import LINKS, curvature
from ububu_dist.frontends.builtin.workflow import (
    LAWS,
    ROW,
    BuiltinPrior,
    RowsWorkflow,
    log_factorials,
    log_normal_constant,
)
from ububu_dist.transforms.linear.banded import BlockTridiagonal

_MAX_WHITENING_BYTES = 4e9
_POISSON = LINKS["softplus"]


class Scores(NamedTuple):
    """Two rows per game, one for each side's goals."""

    attacker: Any
    defender: Any
    week: Any
    goals: Any


def soccer_model(matches: Matches, walk_variance: float, prior_variance: float) -> Model:
    teams, weeks = len(matches.teams), matches.weeks
    if (needed := 8 * weeks * (2 * teams) ** 2) > _MAX_WHITENING_BYTES:
        raise InputError(
            f"{teams:,} teams over {weeks:,} weeks need {needed / 1e9:,.0f} GB to whiten, and the limit is "
            f"{_MAX_WHITENING_BYTES / 1e9:.0f} GB. Fit one league at a time, and check the dates."
        )
    scores = Scores(
        attacker=np.concatenate([matches.home, matches.away]).astype(np.int32),
        defender=np.concatenate([matches.away, matches.home]).astype(np.int32),
        week=np.tile(matches.week, 2).astype(np.int32),
        goals=np.concatenate([matches.home_goals, matches.away_goals]).astype(np.float64),
    )

    def log_prior(params: dict[str, Array]) -> Any:
        return -0.5 * sum(
            jnp.sum(strength**2) / prior_variance + jnp.sum(jnp.diff(strength) ** 2) / walk_variance
            for strength in params.values()
        )

    # The eigenvalues of one walk's prior precision.
    precisions = 1 / prior_variance + (2 - 2 * np.cos(np.pi * np.arange(weeks) / weeks)) / walk_variance
    axes: Sequence[Sequence[str]] = (matches.teams, [str(week) for week in range(weeks)])
    return Model(
        init={"attack": np.zeros((teams, weeks)), "defence": np.zeros((teams, weeks))},
        data=scores,
        log_prior=log_prior,
        log_likelihood=lambda params, rows: jnp.sum(_terms(params, rows)),
        whitening=lambda params, rows: _whitening(params, rows, walk_variance, prior_variance),
        well_behaved=True,
        labels={"attack": axes, "defence": axes},
        workflow=RowsWorkflow(
            "goals",
            scores.goals.astype(int),
            {name: Variable(getattr(scores, name), [ROW]) for name in ("attacker", "defender", "week")},
            lambda draws: LAWS["softplus"](_predictor(draws, scores)),
            2 * teams * log_normal_constant(1 / precisions) - log_factorials(scores.goals).sum(),
            _terms,
            -log_factorials(scores.goals),
            _walks_prior(teams, precisions),
        ),
    )


def _walks_prior(teams: int, precisions: np.ndarray) -> BuiltinPrior:
    """The prior of each team's walks. The eigenvectors of their precision are the cosine transform's."""
    names, constant = ("attack", "defence"), log_normal_constant(1 / precisions)
    return BuiltinPrior(
        lambda draws: {
            name: constant - dct(draws[name], norm="ortho") ** 2 @ precisions / 2 for name in names
        },
        lambda random, count: {
            name: idct(random.normal(0, precisions**-0.5, (count, teams, len(precisions))), norm="ortho")
            for name in names
        },
    )


def _predictor(params: dict[str, Any], rows: Scores) -> Any:
    return params["attack"][..., rows.attacker, rows.week] + params["defence"][..., rows.defender, rows.week]


def _terms(params: dict[str, Any], rows: Scores) -> Array:
    return _POISSON.log_likelihood(_predictor(params, rows), rows.goals)


def _whitening(
    params: dict[str, Any], rows: Scores, walk_variance: float, prior_variance: float
) -> BlockTridiagonal:
    """Ordered by week, the Hessian has a dense block per week, and the walk joins neighbouring weeks."""
    teams, weeks = params["attack"].shape
    weights = curvature(_POISSON, _predictor(params, rows), rows.goals)
    blocks = np.zeros((weeks, 2 * teams, 2 * teams))
    for first in (rows.attacker, teams + rows.defender):
        for second in (rows.attacker, teams + rows.defender):
            np.add.at(blocks, (rows.week, first, second), weights)
    neighbours = (np.arange(weeks) > 0).astype(float) + (np.arange(weeks) < weeks - 1)
    diagonal = np.arange(2 * teams)
    blocks[:, diagonal, diagonal] += (1 / prior_variance + neighbours / walk_variance)[:, None]
    return BlockTridiagonal.factorise(blocks, np.full((weeks - 1, 2 * teams), -1 / walk_variance))
