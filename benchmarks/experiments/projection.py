"""Gradients/ESS at a larger N than a run had, from the variances and costs that it measured.

Level 0 and the pairs give their variances directly. All the tail's variance is put down to its first
difference, and deeper differences fall from there at the method's theoretical rate.
"""

import numpy as np

from ububu_dist.inference.compare.efficiency import Efficiency, Units, efficiency
from ububu_dist.job.options import Settings
from ububu_dist.ububu.multilevel.levels import tail_level, tail_probabilities, terms
from ububu_dist.ububu.multilevel.result import Result


def projected(result: Result, units: Units, chains: int, known_variance: float | None) -> Efficiency:
    """Over the means of the outputs in `units`."""
    settings = result.plan.settings.changed(chains=chains)
    gradients = _replicate_gradients(result, settings)
    factors = _variance_factors(result.plan.settings, settings)
    posterior = known_variance or units.variance()

    def cost(weights: np.ndarray) -> np.ndarray:
        pooled = [term.pooled(weights) for term in units.terms]
        with np.errstate(divide="ignore", invalid="ignore"):
            variances = np.array([term.squares[0] / (term.size - 1) for term in pooled])
            return gradients * (factors @ variances) / posterior

    return efficiency(cost, len(units.gradients))


def _variance_factors(measured: Settings, wanted: Settings) -> np.ndarray:
    """One replicate's variance under `wanted`, per unit of each measured term's variance."""
    shrink = (1 - measured.richardson) ** 2
    copies = [term.copies for term in terms(wanted)[:-1]] + [shrink, *tail_probabilities(wanted)]
    tail = 1 + tail_level(measured)
    deep = 1 / np.array(copies[tail:])
    if tail_level(wanted) == tail_level(measured):
        deep = deep[:1]  # the measured tail already holds its deeper levels
    fall = measured.method.variance_decay ** -np.arange(float(len(deep)))
    return np.append(1 / np.array(copies[:tail]), shrink * deep @ fall)


def _replicate_gradients(result: Result, wanted: Settings) -> float:
    """The expected cost of one replicate, at the gradients per step that the run counted."""

    def steps(level: int, rungs: int) -> int:
        free = wanted.steps(0, 1) if level == 0 and wanted.method.laplace_base else 0
        return wanted.steps(level, rungs) - free

    taken = sum(len(task.chains) * steps(task.term.level, task.rungs) for task in result.plan.tasks)
    certain = sum(term.copies * steps(term.level, term.rungs) for term in terms(wanted))
    # A tail has a rung if it draws that rung's difference, or any deeper one.
    reached = 1 - np.cumprod(1 - tail_probabilities(wanted)[::-1])[::-1]
    random = sum(chance * steps(level, 1) for level, chance in enumerate(reached, tail_level(wanted) + 2))
    return (certain + random) * sum(result.reduction.gradient_evaluations.values()) / taken
