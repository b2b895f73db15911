"""ArviZ's groups `prior` and `prior_predictive`."""

from collections.abc import Callable
from dataclasses import replace

import numpy as np

from ububu_dist.base.notices import Notice
from ububu_dist.density.interface import LogDensity
from ububu_dist.density.model import Model
from ububu_dist.density.workflow import Group, Groups, Names, Wanted
from ububu_dist.errors import InputError, NumericalError
from ububu_dist.inference.sample.completion import complete, try_groups
from ububu_dist.inference.sample.container import outputs_of
from ububu_dist.inference.sample.draws import Drawn

Sampler = Callable[[Model, Wanted], tuple[LogDensity, Drawn, Groups]]


def prior_groups(
    density: LogDensity, model: Callable[[], Model], sampler: Sampler, names: Names, count: int, seed: int
) -> tuple[dict[str, Group], list[Notice]]:
    """Draw from the prior: directly if the front end can, and otherwise by MCMC.

    Args:
        density: The posterior.
        model: Builds the posterior's model.
        sampler: Takes `count` MCMC draws from a model.
        names: The variables to predict.
        count: The number of draws.
        seed: The seed of the posterior's draws.

    Returns:
        The two groups by name, and any warnings.

    Raises:
        InputError: The model has no prior that can be drawn from.
    """
    wanted = Wanted(predictive=names, of_prior=True)
    own = int(np.random.SeedSequence(seed).spawn(1)[0].generate_state(1)[0])
    if (direct := density.workflow.prior_draws(count, own)) is not None:
        params, notices = direct
        x = np.hstack([np.reshape(params[block.name], (count, -1)) for block in density.parameters])
        groups, more = complete(density, try_groups(density, wanted, count), wanted, x, own)
        values = density.outputs(x)
    else:
        whole = model()
        prior, notices = whole.workflow.prior_model(whole)
        try:
            density, drawn, groups = sampler(replace(prior, workflow=whole.workflow, notes=()), wanted)
        except NumericalError as error:
            raise InputError(
                "prior_predictive needs draws from the prior, which could not be had. Give every parameter a "
                f"proper prior, or leave that option off. With no data: {error}"
            ) from None
        values, more = np.concatenate(drawn.values), list(drawn.notices)
    notices += [each._replace(message=f"In the prior: {each.message}") for each in more]
    conditional = density.workflow.posterior_only()
    outputs = {name: each for name, each in outputs_of(density, values).items() if name not in conditional}
    found = {
        "prior": outputs | groups.posterior,
        "prior_predictive": groups.posterior_predictive,
    }
    return found, notices
