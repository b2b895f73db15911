"""Cross-validation in three rounds of fits, each of which is a batch.

1. All the data are fitted. Every later fit starts from this one's map. For leave-one-out, its draws also
   score each observation whose importance weights have a finite variance.
2. Each fold is fitted. A held-out observation's predictive density is the posterior mean of its density.
3. For an outlier, a few draws make up all of that mean. Its predictive density is then computed as the ratio
   of two marginal likelihoods, those of the fold's data with it and without it, by bridge sampling.
"""

import dataclasses
import hashlib
import math
from collections import Counter
from collections.abc import Iterable, Mapping
from functools import partial
from typing import Any

import numpy as np

from ububu_dist.base.encoding import decode
from ububu_dist.base.keys import encode_key
from ububu_dist.base.layout import Block, Layout, name_some
from ububu_dist.base.notices import Notice
from ububu_dist.density.model import Model
from ububu_dist.density.workflow import Observations, Workflow
from ububu_dist.errors import NumericalError
from ububu_dist.inference.earlier import EarlierMap
from ububu_dist.inference.folds.record import CrossValidation
from ububu_dist.inference.folds.scoring import CHAINS, DRAWS, LogMeans, fit_all, fit_fold, integrate
from ububu_dist.inference.many.batch import OpenBatch
from ububu_dist.inference.many.task import Fitting

# Up to this Pareto k, importance weights have a finite variance, and so their error bars can be trusted.
_MOST_K = 0.5
_FEWEST_DRAWS = 100  # that make up a mean. With fewer, its error bar tends to be too small.
_MOST_BRIDGED = 64  # observations, each of which costs another fit
_ALL = "all the data"
WEIGHTS_REMEDY = (
    "Declare a vector of ones in the data, multiply each observation's term by its entry, as in "
    'target += w[n] * normal_lpdf(y[n] | mu[n], sigma), and give weights="w".'
)


class Validation:
    """Call `score` once. `observed` has the names and shapes of the scorer's outputs."""

    def __init__(self, batch: OpenBatch, model: Model, observations: Observations, observed: Layout) -> None:
        self._batch, self._model, self._observed = batch, model, observed
        self._scorer = dataclasses.replace(observations.scorer, workflow=Workflow())
        self._keeping, self._notices = observations.keeping, list(observations.notices)
        self._count = sum(block.size for block in observed)
        self._values, self._errors = np.full((2, self._count), np.nan)
        self._variance, self._fits = 0.0, 0
        self._warned: dict[str, list[tuple[str, str]]] = {}  # for each code: the fits, and their messages
        self._all_data = ""  # a hash that changes with any observation, even one that a fold leaves out

    def score(self, folds: Mapping[str, np.ndarray] | None) -> CrossValidation:
        """`folds` has the positions of each fold's observations, by name. None asks for leave-one-out."""
        earlier = EarlierMap.stored_in(self._batch.request.job.setup_from)
        fitting = partial(fit_all, self._scorer, earlier, folds is None)
        whole = self._run("all" if folds else "loo", {_ALL: (np.zeros(0, int), fitting)})[_ALL]
        earlier = EarlierMap(whole["map"], tuple(Block(*each) for each in whole["outputs"]))
        refitted = self._by_importance(whole) if folds is None else folds
        outliers = self._by_refitting(refitted, earlier)
        self._by_bridging(outliers, partial(integrate, earlier, whole["point"]), whole["at_point"])
        shape = self._observed[0].shape if len(self._observed) == 1 else -1
        return CrossValidation(
            self._values.reshape(shape),
            self._errors.reshape(shape),
            math.sqrt(self._variance),
            float(LogMeans(*whole["densities"]).value.sum() - self._values.sum()),
            self._count if folds is None else len(folds),
            self._fits,
            CHAINS * DRAWS,
            (*self._notices, *self._fits_warnings()),
        )

    def _by_importance(self, whole: Mapping[str, Any]) -> dict[str, np.ndarray]:
        """Score the observations for which importance sampling is reliable. Returns a fold for each other."""
        inverses = LogMeans(*whole["inverses"])
        # A density that is the same at every draw has no tail to measure.
        constant = inverses.effective_draws > 0.99 * CHAINS * DRAWS
        poor = ~(((whole["pareto_k"] <= _MOST_K) | constant) & (inverses.effective_draws >= _FEWEST_DRAWS))
        self._values[:], self._errors[:] = -inverses.value, inverses.mcse
        if self._keeping is None and poor.any():
            names = name_some(self._observed, np.flatnonzero(poor))
            message = f"Importance sampling is unreliable for {names}, and refitting needs weights."
            self._notices.append(Notice("pareto-k", f"{message} {WEIGHTS_REMEDY}"))
            poor[:] = False
        self._variance += inverses.variance_of_sum(~poor)
        return {f"the fit without observation {at}": np.array([at]) for at in np.flatnonzero(poor)}

    def _by_refitting(self, folds: Mapping[str, np.ndarray], earlier: EarlierMap) -> dict[int, np.ndarray]:
        """Score each fold's observations. Returns the outliers, each with the observations of its fold."""
        fittings = {
            name: (held, partial(fit_fold, self._scorer, earlier, held)) for name, held in folds.items()
        }
        means = {name: LogMeans(*value["densities"]) for name, value in self._run("fold", fittings).items()}
        draws = np.full(self._count, np.inf)
        for name, held in folds.items():
            own = means[name]
            self._values[held], self._errors[held], draws[held] = own.value, own.mcse, own.effective_draws
        poor = np.argsort(draws, kind="stable")[: np.sum(draws < _FEWEST_DRAWS)]
        if len(poor) > _MOST_BRIDGED:
            self._notices.append(
                Notice(
                    "few-effective-draws",
                    f"The predictive densities of {name_some(self._observed, np.sort(poor[_MOST_BRIDGED:]))} "
                    f"rest on as few as {draws[poor[_MOST_BRIDGED]]:.0f} draws, so elpd may be too low by "
                    "more than its Monte Carlo error. Use smaller folds, or integrate the held-out groups' "
                    "own effects out of the likelihood.",
                )
            )
        outliers: dict[int, np.ndarray] = {}
        for name, held in folds.items():
            bridged = np.isin(held, poor[:_MOST_BRIDGED])
            self._variance += means[name].variance_of_sum(~bridged)
            outliers |= dict.fromkeys(held[bridged].tolist(), held)
        return outliers

    def _by_bridging(
        self, outliers: Mapping[int, np.ndarray], fitting: Fitting, at_point: np.ndarray
    ) -> None:
        pairs = {at: (held[held != at], held) for at, held in outliers.items()}
        names = {_digest(held): f"a fit for observation {at}" for at, pair in pairs.items() for held in pair}
        sets = {_digest(held): held for pair in pairs.values() for held in pair}
        found = self._run("integral", {key: (held, fitting) for key, held in sets.items()}, names)
        uses = Counter[str]()
        for at, pair in pairs.items():
            with_it, without = (found[_digest(held)] for held in pair)
            self._values[at] = with_it["log"] - without["log"] + at_point[at]
            self._errors[at] = math.hypot(with_it["mcse"], without["mcse"])
            uses.update({_digest(pair[0]): 1, _digest(pair[1]): -1})
        self._variance += sum((count * found[key]["mcse"]) ** 2 for key, count in uses.items())

    def _run(
        self,
        kind: str,
        fits: Mapping[str, tuple[np.ndarray, Fitting]],
        names: Mapping[str, str] | None = None,
    ) -> dict[str, Any]:
        """Each fit has the observations to leave out, and what to do. Returns each one's value."""
        if not fits:
            return {}
        keys = {name: encode_key((kind, _digest(held))) for name, (held, _) in fits.items()}
        self._batch.run(
            {keys[name]: (self._without(held), fitting) for name, (held, fitting) in fits.items()}
        )
        rows, values = self._batch.directory.rows(), {}
        for name, key in keys.items():
            row, called = rows[key], (names or {}).get(name, name)
            if row.failure:
                raise NumericalError(f"Cross-validation stopped at {called}. {row.failure}")
            values[name] = decode(row.structure, row.content)
            for code, message in values[name]["warnings"]:
                self._warned.setdefault(code, []).append((called, message))
            self._all_data = self._all_data or hashlib.sha256(row.identity.encode()).hexdigest()
        self._fits += len(fits)
        return values

    def _without(self, held: np.ndarray) -> Model:
        kept = np.ones(self._count, bool)
        kept[held] = False
        model = self._model if self._keeping is None else self._keeping(kept)
        return dataclasses.replace(model, hashes={**model.hashes, _ALL: self._all_data})

    def _fits_warnings(self) -> Iterable[Notice]:
        for code, ((first, message), *others) in self._warned.items():
            more = f" and {len(others):,} other fit{'s' * (len(others) > 1)}" if others else ""
            yield Notice(code, f"In {first}{more}: {message}")


def _digest(held: np.ndarray) -> str:
    return hashlib.sha256(np.sort(held).astype(np.int64).tobytes()).hexdigest()[:16]
