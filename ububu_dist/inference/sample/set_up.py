"""The coordinates for plain draws: a stored run's, or new ones, which are then stored in their turn."""

import math
from typing import NamedTuple

import numpy as np

from ububu_dist.base.notices import Notice
from ububu_dist.density.fingerprint import at_draws
from ububu_dist.density.interface import LogDensity
from ububu_dist.diagnostics.checks import gradient
from ububu_dist.inference.chains import Chains
from ububu_dist.inference.earlier import EarlierMap
from ububu_dist.inference.opening import RECOGNISED, OpenRun, explaining_failure
from ububu_dist.inference.planning import arithmetic_explained, check_memory, find_posterior, is_large
from ububu_dist.inference.policy import FOR_DRAWS, choose_draws
from ububu_dist.inference.reweighting import resampled
from ububu_dist.inference.sample.checks import about_the_posterior
from ububu_dist.inference.sample.draws import ENOUGH, Drawn, draw
from ububu_dist.inference.stored import stored_set_up
from ububu_dist.job.options import Job, unsized
from ububu_dist.report.voice import Voice
from ububu_dist.runtime.launch import Pools
from ububu_dist.transforms.fit import Fit
from ububu_dist.ububu.multilevel.metropolised import metropolised_settings
from ububu_dist.ububu.multilevel.plan import Plan
from ububu_dist.ububu.multilevel.records import Calibration, Readout
from ububu_dist.ububu.multilevel.sizing import Sizing

_USUAL_DRAWS = 4000  # a map must be good enough for at least this many
_CHOSEN_FOR = "greatest_ess"  # among a provisional geometry's arrays: the most that its draws may be worth


def draw_for(run: OpenRun, seed: int, chains: int, draws: int) -> Drawn:
    """Returns `draws` from each of `chains` chains, with the set-up's warnings and their own."""
    if run.directory.manifest.piloted and run.directory.damaged_setup():
        from ububu_dist.inference.driver import Driver

        with explaining_failure(run, resumable=False):
            Driver(run).set_up()
    with run.resumably():
        return of_model(*_follow(run, seed, chains, draws), seed, run.request.voice)


def of_model(density: LogDensity, drawn: Drawn, seed: int, voice: Voice) -> Drawn:
    """Turn draws of a surrogate or of a warped density into draws of the model's own density."""
    if density.is_surrogate:
        with voice.stage("Checking the draws on all the rows"):
            return resampled(density, drawn, seed)
    values, in_modes = np.split(drawn.values, [density.exact().output_count], axis=2)
    x = density.in_model(np.concatenate(drawn.x)).reshape(*drawn.x.shape[:2], -1)
    statistics = drawn.statistics | ({"mode": in_modes.argmax(axis=2)} if in_modes.size else {})
    return drawn._replace(values=values, x=x, statistics=statistics)


def _follow(run: OpenRun, seed: int, chains: int, draws: int) -> tuple[LogDensity, Drawn]:
    """Returns the density that the chains followed, which may not be the model's own; and their draws."""
    request, directory, ess = run.request, run.directory, _wanted_ess(chains * draws)
    intact = directory.manifest.setup and not directory.damaged_setup()
    # A map that was chosen for few draws may miss a part of a funnel that more draws would show.
    if intact and ess <= directory.geometry_arrays().get(_CHOSEN_FOR, [math.inf])[0]:
        doubts = about_the_posterior(directory.setup.notices)
        density, geometry = stored_set_up(run, seed)
        drawn = _drawn(Chains(density, geometry, run.pools, seed, chains), draws, None, doubts, request.voice)
        assert drawn is not None
        return density, drawn._replace(notices=(*doubts, *drawn.notices))

    with explaining_failure(run, resumable=False):
        found = explore_and_draw(request.job, run.density, run.pools, request.voice, chains, draws, seed=seed)
        if request.kept:
            _store(run, found, ess)
        return found.density, found.drawn


class NewDraws(NamedTuple):
    density: LogDensity  # that the chains followed, which may be a surrogate, or warped
    fit: Fit
    drawn: Drawn  # whose warnings include the `doubts`
    doubts: tuple[Notice, ...]  # the set-up's warnings
    notes: tuple[str, ...]  # about the modes


def explore_and_draw(
    job: Job,
    density: LogDensity,
    pools: Pools,
    voice: Voice,
    chains: int,
    draws: int,
    earlier: EarlierMap | None = None,
    compiled: bool = False,
    seed: int | None = None,
) -> NewDraws:
    """Explore a posterior, from an `earlier` map if there is one, and take `draws` from each chain.

    `compiled` is as for `Chains`. `seed` is that of the chains, by default the job's.
    """
    ess, seed = _wanted_ess(chains * draws), job.seed if seed is None else seed
    with arithmetic_explained():
        check_memory(density, without_pilot=True)
        large = is_large(density, job.estimator) and not pools.is_inline
        pool = pools.for_work(math.inf if large else 0) if large or density.in_blocks else None
        explored = find_posterior(job, density, pool, voice, True, FOR_DRAWS, earlier)
        density, other_modes, pools.has_model = explored.density, explored.findings.notices, bool(pool)

        def draw_in(fit: Fit, seconds: float | None) -> Drawn | None:
            own = Chains(density, fit.geometry, pools, seed, chains, compiled=compiled)
            return _drawn(own, draws, seconds, other_modes, voice)

        fit, drawn = choose_draws(explored, ess, draw_in)
        unconfirmed = gradient(density, fit, np.random.default_rng(seed)).notices
    doubts = (*other_modes, *fit.doubts, *[_funnel_notice(fit)] * fit.hides(ess), *unconfirmed)
    return NewDraws(
        density, fit, drawn._replace(notices=(*doubts, *drawn.notices)), doubts, explored.findings.notes
    )


def _wanted_ess(draws: int) -> float:
    return ENOUGH * max(draws, _USUAL_DRAWS)


def _drawn(
    chains: Chains, draws: int, seconds: float | None, doubts: tuple[Notice, ...], voice: Voice
) -> Drawn | None:
    # No more care would find a mode that the set-up has had to leave out.
    hopeless = any(each.code == "not-mixing" for each in doubts)
    with voice.stage("Drawing"):
        return draw(chains, draws, seconds, once=hopeless)


def _funnel_notice(fit: Fit) -> Notice:
    return Notice(
        "funnel",
        f"About {fit.hidden:.0%} of the variance of a group scale lies so deep in a funnel that the chains "
        "do not reach it. Give that scale a prior that avoids zero, or write its groups as "
        "location + scale * z.",
    )


def _store(run: OpenRun, found: NewDraws, ess: float) -> None:
    """As a run of Metropolised chains that has not begun, so that every reader of a run can open it."""
    job, (density, fit, drawn, doubts, notes) = run.request.job, found
    settings = unsized(
        metropolised_settings(drawn.tuning).changed(burn_in=0), job.estimator, fit.geometry.kind
    )
    arrays = {
        **fit.geometry.to_arrays(),
        RECOGNISED: at_draws(density.exact(), density.in_model(fit.x)),
        **density.fitted,
    }
    arrays[_CHOSEN_FOR] = np.array([max(ess, 1 / max(fit.hidden**2, 1e-300))])
    calibration = Calibration(
        Readout.plain(np.zeros(density.output_count)), doubts, density.usage.gradients, notes
    )
    plan = Plan.draw(settings.changed(max_level=None), job.seed, Sizing(1, density.row_seconds()))
    run.check_claim()
    run.directory.store_setup(density.layout, arrays, calibration, plan, provisional=True)
    run.directory.tidy()
    run.save_state()
