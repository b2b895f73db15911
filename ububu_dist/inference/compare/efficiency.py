"""Gradient evaluations per effective sample, with bootstrap standard errors.

The bootstrap resamples "units", which are independent repeats of an estimate: UBUBU's replicates, or the
chains of an MCMC method. Below, y is an output minus its value at the centre.
"""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from ububu_dist.errors import InputError
from ububu_dist.store.directory import RunDirectory
from ububu_dist.ububu.multilevel.moments import Moments, products
from ububu_dist.ububu.multilevel.records import Readout
from ububu_dist.ububu.multilevel.reducer import Estimates, estimates

_RESAMPLES = 100


class TermSums(NamedTuple):
    """One term of the estimator, summed within each unit, so that the units can be pooled with any weights.

    Each chain gives estimates of E y and E y². Let a and b be those two estimates minus `origin`.
    """

    origin: np.ndarray  # [2, outputs]
    copies: int  # chains per unit
    sums: np.ndarray  # [units, 5, outputs]: the sums of a, b, a², b² and ab over a unit's chains

    def pooled(self, weights: np.ndarray) -> Moments:
        size = round(self.copies * weights.sum())
        total = np.tensordot(weights, self.sums, 1)
        shift = total[:2] / size
        spread = total[2:] - size * products(shift)
        return Moments(size, np.concatenate([self.origin + shift, np.maximum(spread[:2], 0), spread[2:]]))


class Units(NamedTuple):
    """Independent repeats of an estimate: UBUBU's replicates, or a Markov chain method's chains."""

    terms: list[TermSums]
    gradients: np.ndarray  # the gradient evaluations of each unit
    centre: np.ndarray
    floor: np.ndarray

    @classmethod
    def of_chains(cls, averages: np.ndarray, gradients: float, readout: Readout) -> "Units":
        """One unit for each MCMC chain.

        Args:
            averages: Each chain's averages of y and y², [chains, 2, outputs].
            gradients: The number of gradient evaluations in one chain.
            readout: Gives each output's value at the centre, and the least error to report for it.
        """
        origin = averages.mean(axis=0)
        offsets = averages - origin
        term = TermSums(origin, 1, np.concatenate([offsets, products(offsets)], axis=1))
        return cls([term], np.full(len(averages), float(gradients)), readout.centre, readout.floor)

    @classmethod
    def of_run(cls, directory: RunDirectory) -> "Units":
        """One unit for each replicate of a stored run, up to the first replicate that is not complete."""
        plan, results, readout = directory.plan, directory.results(), directory.calibration.readout
        count = plan.complete_prefix(results.done)
        if not count:
            raise InputError(f"{directory.folder.location} has no complete replicate. Resume the run.")
        terms: dict[str, TermSums] = {}
        gradients = np.zeros(count)
        for result in results:
            term = plan.tasks[result.task].term
            for replicate, size, values in zip(result.replicates, result.sizes, result.moments, strict=True):
                if replicate >= count:
                    continue
                if term.name not in terms:
                    empty = np.zeros((count, 5, len(readout.centre)))
                    terms[term.name] = TermSums(values[:2].copy(), term.copies, empty)
                origin, _, sums = terms[term.name]
                offset = values[:2] - origin
                sums[replicate] += np.concatenate([size * offset, values[2:5] + size * products(offset)])
                gradients[replicate] += result.gradient_evaluations * size / result.sizes.sum()
        return cls([terms[term.name] for term in plan.terms], gradients, readout.centre, readout.floor)

    def select(self, outputs: np.ndarray | slice) -> "Units":
        terms = [
            TermSums(origin[:, outputs], copies, sums[..., outputs]) for origin, copies, sums in self.terms
        ]
        return Units(terms, self.gradients, self.centre[outputs], self.floor[outputs])

    def estimates(self, weights: np.ndarray | None = None) -> Estimates:
        """Pool the units into estimates. `weights` says how many times each unit counts, by default once."""
        counts = np.ones(len(self.gradients)) if weights is None else weights
        return estimates((term.pooled(counts) for term in self.terms), self.centre, self.floor)

    def variance(self) -> np.ndarray:
        """The posterior variance of each output, or NaN for a constant output.

        All the units are used, because an estimate from only a few of them may be negative.
        """
        sd = self.estimates().sd
        return np.where(sd > 0, sd**2, np.nan)

    def efficiency(self, with_sds: bool = True, known_variance: float | None = None) -> "Efficiency":
        """Gradient evaluations per effective sample, over all means and, if `with_sds`, all sds."""
        variance = known_variance or self.variance()

        def cost(weights: np.ndarray) -> np.ndarray:
            found = self.estimates(weights)
            per_ess = [found.mcse**2 / variance, 1 / found.sd_ess][: 1 + with_sds]
            return weights @ self.gradients * np.concatenate(per_ess)

        return efficiency(cost, len(self.gradients))


class Figure(NamedTuple):
    value: float
    error: float  # the bootstrap's standard error

    def into(self, total: float) -> "Figure":
        """`total` / `value`, with its error. Gradients/second over gradients/ESS gives ESS/second."""
        if not self.value > 0:
            return Figure(np.nan, np.nan)
        return Figure(total / self.value, total * self.error / self.value**2)


class Efficiency(NamedTuple):
    """Three summaries of the outputs' costs. A figure is NaN if there are too few units to estimate it."""

    # The costliest output is chosen on one half of the units, and its cost is measured on the other half.
    # The halves are then swapped, and the two costs are averaged.
    worst: Figure
    maximum: Figure  # the largest cost. Noise inflates it when there are many outputs and few units.
    median: Figure


def efficiency(cost: Callable[[np.ndarray], np.ndarray], units: int) -> Efficiency:
    """Summarise the outputs' costs, with bootstrap standard errors.

    The bootstrap resamples within each half of the units. It keeps the two outputs that were first chosen
    for `worst`, and does not choose them again.

    Args:
        cost: Takes the number of times that each unit counts, [units], and returns a cost for each output.
        units: The number of units.
    """
    if units < 2:
        return Efficiency(*[Figure(np.nan, np.nan)] * 3)
    halves = [(np.arange(units) % 2 == side).astype(float) for side in (0, 1)]
    picks = [np.nan_to_num(cost(half), nan=-np.inf).argmax() for half in halves]

    def figures(first: np.ndarray, second: np.ndarray) -> list[float]:
        whole = cost(first + second)
        whole = whole[np.isfinite(whole)]
        held_out = (cost(second)[picks[0]] + cost(first)[picks[1]]) / 2
        return [held_out, *(np.quantile(whole, [1, 0.5]) if whole.size else [np.nan] * 2)]

    random = np.random.default_rng(0)
    resampled = np.array(
        [
            figures(*(random.multinomial(half.sum(), half / half.sum()).astype(float) for half in halves))
            for _ in range(_RESAMPLES if units >= 4 else 0)
        ]
    ).reshape(-1, 3)
    errors = np.ma.masked_invalid(resampled).std(axis=0).filled(np.nan) if resampled.size else [np.nan] * 3
    return Efficiency(*(Figure(float(v), float(e)) for v, e in zip(figures(*halves), errors, strict=True)))
