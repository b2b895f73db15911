"""Finding discontinuities ("jumps"), boundaries of the support ("walls") and kinks in a density.

Coupled chains follow the gradient, which shows neither jumps nor walls. So we compare the change in U with
the integral of its slope, and bisect any gap between the two until it is located or explained. Chords between
draws cover the bulk of the posterior, and search lines along single parameters cover its tails.
"""

from collections.abc import Callable, Iterator
from itertools import islice
from typing import NamedTuple

import numpy as np

from ububu_dist.base.layout import name_some
from ububu_dist.base.notices import Notice
from ububu_dist.density.advice import support_remedy
from ububu_dist.density.interface import LogDensity
from ububu_dist.diagnostics.panels import Panel, Path, panels_of

_SECONDS, _PATHS = 1.0, (8, 160)  # the time and the number of paths: for chords, and again for lines
_CHORD_PANELS, _LINE_PANELS, _LINE_LENGTH = 2, 4, 8.0  # the length is in sds
# A search line may cross a jump or a wall where the density is low, though it passes near the posterior. So
# if the crossing has at least this weight, we search again, straight towards it.
_FARTHEST = np.exp(-(_LINE_LENGTH**2))
_AIMED, _PLACING = 4, 4  # the number of those new lines, and the bisections that `_towards` takes on a line
_FOLLOWED = 6  # the most panels that are bisected, for each kind of fault
_FAINT = 1e-5  # in sds or nats: an effect this small would take an ESS of 10^10 to see
_SHARP = 1e-3  # in sds. A narrower slope counts as a jump, since no step size in a run could resolve it.
_MATTERS = 0.01  # in sds. A smaller effect is added to the errors, with no warning.
_SOLVER_NOISE = 0.3  # in sds: the effect of a solver's own error, at the loosest tolerance in common use
_LEAST_KINK = 0.01  # the change in the slope of U, per sd
_PEAK = (2 * np.pi) ** -0.5  # a Gaussian's greatest density, which turns a weight into a shift in sds
_MOST_NAMED = 8
_WIDER, _LEAST_WIDTH = 30, 1e-7  # `_involved` widens a panel, so that minor parameters cross the fault too


class Roughness(NamedTuple):
    kinked: bool = False
    walled: bool = False  # a boundary of the support lies near the posterior
    error: float = 0.0  # in sds: the bias that may come from following the gradient and not the density
    notices: tuple[Notice, ...] = ()
    fault: str | None = None  # the message for a jump or a wall that matters, and so needs a Metropolis test


@np.errstate(all="ignore")
def inspect(
    density: LogDensity, draws: np.ndarray, along: Callable[[int], np.ndarray], highest: float = np.inf
) -> Roughness:
    """Inspect the density near `draws`, [draws, dimension].

    `along(i)` returns a move of one sd in parameter i. Draws with a potential above `highest` are atypical.
    """
    if density.model.well_behaved:
        return Roughness()
    chords, lines = _panels(density, draws, along, highest)
    every = [panel for path in (*chords, *lines) for panel in path]
    walls = [_narrowed(panel, _is_edge) for panel in _first(every, lambda panel: panel.walled * panel.weight)]
    wall = max(walls, key=lambda panel: panel.weight, default=None)
    error = 0.0 if wall is None else _PEAK * wall.weight
    if wall is not None and error > _MATTERS:
        return Roughness(walled=True, fault=_wall(wall, draws.std(axis=0)))

    gaps = [gap for panel in _first(every, _suspicion) if (gap := _follow_gap(panel))]
    jump = max((panel for panel, sharp in gaps if sharp), key=_effect, default=None)
    if gaps:
        totals = [sum(panel.weight * panel.gap for panel in path if _is_gap(panel)) for path in chords]
        on_lines = [_effect(panel) for panel, _ in gaps if panel.path in [line[0].path for line in lines]]
        error = max(error, float(np.sqrt(np.mean(np.square(totals)) / 2)), *on_lines)
    walled = any(np.isnan(panel.potentials).any() for panel in every)
    if jump is not None and error > (_SOLVER_NOISE if density.solves else _MATTERS):
        return Roughness(walled=walled, fault=_jump(jump, draws.std(axis=0)))
    kinked = any(map(_has_kink, _first(every, lambda panel: panel.weight * panel.bend)))
    return Roughness(kinked, walled, error, (_mismatch(density, error),) if error > _MATTERS else ())


def _panels(
    density: LogDensity, draws: np.ndarray, along: Callable[[int], np.ndarray], highest: float
) -> tuple[list[list[Panel]], list[list[Panel]]]:
    """The panels of each chord, and of each search line."""
    count = int(
        np.clip(density.usage.spare * _SECONDS / (4 * _LINE_PANELS * density.call_seconds()), *_PATHS)
    )
    draws = draws[: count + 1]
    levels = np.nan_to_num([density.evaluate(x)[0] for x in draws], nan=np.inf, posinf=np.inf)
    typical = np.flatnonzero(np.isfinite(levels) & (levels <= max(highest, levels.min())))
    ceiling = levels[typical].max(initial=-np.inf)
    chords = [
        Path(density, draws[at], draws[at + 1] - draws[at], min(max(levels[at : at + 2]), ceiling))
        for at in range(len(draws) - 1)
    ]
    # Lines start at the draws of greatest density, which are in no tail. A parameter may get several lines.
    axes = np.resize(np.random.default_rng(0).permutation(density.dimension), count // 2)
    inner = typical[np.argsort(levels[typical])][: max(len(typical) // 8, 1)]
    lines = [
        Path(density, draws[at], way * along(axis), levels[at])
        for axis, at in zip(
            axes[: 4 * density.dimension] if inner.size else (), np.resize(inner, count), strict=False
        )
        for way in (1, -1)
    ]
    on_lines = panels_of(lines, _LINE_LENGTH, _LINE_PANELS)
    for key in _is_edge, _sure_gap:
        seen = [
            panel for line in on_lines for panel in line if key(panel) > _FAINT and panel.weight > _FARTHEST
        ]
        nearest = max(seen, key=lambda panel: panel.weight * min(key(panel), 1), default=None)
        if nearest and (direction := _towards(nearest, key, draws[typical])) is not None:
            aimed = (Path(density, draws[at], direction, levels[at]) for at in inner[:_AIMED])
            on_lines += [path.panels(_LINE_LENGTH, _LINE_PANELS) for path in aimed]
    return panels_of(chords, 1, _CHORD_PANELS), on_lines


def _towards(panel: Panel, key: Callable[[Panel], float], draws: np.ndarray) -> np.ndarray | None:
    """A move of one sd straight towards the wall or jump in `panel`, or None if no direction is found.

    Parallel lines give each draw's distance to the wall or jump, and we regress the draws on that distance.
    """
    path, distances = panel.path, np.full(len(draws), np.nan)
    for row, x in enumerate(draws):
        parallel = Path(path.density, x, path.direction, path.level)
        found = max(parallel.panels(2 * (panel.left + panel.width), _LINE_PANELS), key=key)
        if key(found) > _FAINT:
            *_, found = islice(found.halvings(key), _PLACING)
            distances[row] = found.left
    met = np.isfinite(distances)
    if not met.any() or not (nearness := np.nanmean(distances) - distances[met]).std():
        return None
    return nearness @ draws[met] / (len(nearness) * nearness.std())


def _first(panels: list[Panel], key: Callable[[Panel], float]) -> list[Panel]:
    return sorted((panel for panel in panels if key(panel) > _FAINT), key=key)[-_FOLLOWED:]


def _is_edge(panel: Panel) -> float:
    return panel.walled * (1 + panel.weight)


def _narrowed(panel: Panel, key: Callable[[Panel], float]) -> Panel:
    *_, last = panel.halvings(key)
    return last


def _is_gap(panel: Panel) -> bool:
    return abs(panel.gap) > panel.doubt


def _sure_gap(panel: Panel) -> float:
    return abs(panel.gap) * _is_gap(panel)


def _suspicion(panel: Panel) -> float:
    gap = abs(panel.gap)
    return gap and panel.weight * min(gap, 1) * gap / (gap + panel.doubt)


def _effect(panel: Panel) -> float:
    """About how far a gap on a search line moves the mean, in sds."""
    return _PEAK * panel.weight * -np.expm1(-abs(panel.gap))


def _follow_gap(panel: Panel) -> tuple[Panel, bool] | None:
    """Bisect a gap. Returns its panel and whether it is a jump, or None if it was only integration error."""
    trail, jump = [panel], None
    for half in panel.halvings(lambda each: abs(each.gap)):
        if not half.gap or (not _is_gap(half) and (abs(half.gap) < _FAINT or half.width < _SHARP)):
            break
        trail.append(half)
        if half.width < _SHARP and abs(half.gap) > abs(trail[-3].gap) / 2:  # a smooth gap would be a quarter
            jump = half
    if jump is not None:
        return jump, True
    return (trail[-1], False) if trail[-1].width < _SHARP else None


def _has_kink(panel: Panel) -> bool:
    bends = [panel.bend]
    for half in panel.halvings(lambda each: each.bend):
        bends.append(half.bend)
        if half.weight * half.bend < _LEAST_KINK or half.width < _SHARP:
            break
    return half.weight * half.bend >= _LEAST_KINK and half.bend > bends[-3] / 4


def _involved(panel: Panel, scale: np.ndarray, shows: Callable[[Panel], bool]) -> str:
    """Name the parameters that cross the wall or jump in this narrow panel when each is moved alone."""
    path, width = panel.path, max(_WIDER * panel.width, _LEAST_WIDTH)

    moves = np.copysign(np.maximum(np.abs(path.direction), scale), path.direction)

    def search(members: np.ndarray) -> Iterator[int]:
        direction = np.zeros(len(path.direction))
        direction[members] = moves[members]
        if shows(Panel(Path(path.density, panel.middle, direction, path.level), -width / 2, width)):
            if len(members) == 1:
                yield members[0]
            else:
                for half in np.array_split(members, 2):
                    yield from search(half)

    found = search(np.arange(len(moves)))
    named = [axis for axis, _ in zip(found, range(_MOST_NAMED), strict=False)]
    return name_some(path.density.parameters, named or np.flatnonzero(path.direction), _MOST_NAMED)


def _wall(panel: Panel, scale: np.ndarray) -> str:
    names = _involved(panel, scale, lambda each: each.walled)
    return (
        f"The density ends at a wall in {names}, with mass right up to "
        f"it, and coupled chains cannot see the edge of a support. {support_remedy(panel.path.density)}"
    )


def _jump(panel: Panel, scale: np.ndarray) -> str:
    names = _involved(panel, scale, lambda each: abs(each.gap) > abs(panel.gap) / 4)
    solver = " If it comes from a solver, tighten its tolerances." if panel.path.density.solves else ""
    return (
        f"The log density has a jump in {names}, of {abs(panel.gap):.2g} at one place. Coupled chains "
        "follow the gradient, which shows no jump. For them, replace a comparison (where, >) with a "
        "steep sigmoid, about a tenth of a posterior sd wide, and floor or a table look-up with "
        "interpolation (jnp.interp). A change point among the data needs a sigmoid as wide as their "
        f"spacing, or to be summed out.{solver}"
    )


def _mismatch(density: LogDensity, error: float) -> Notice:
    remedy = (
        "Tighten the solver's tolerances, and check any custom derivative."
        if density.solves
        else "Look for stop_gradient or a custom derivative."
    )
    return Notice(
        "gradient-mismatch",
        "The gradient does not add up to the changes in the log density, and the chains follow the gradient. "
        f"The estimates may be off by {error:.1g} posterior sds. {remedy}",
    )
