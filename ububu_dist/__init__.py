"""Unbiased posterior expectations by multilevel kinetic Langevin Monte Carlo.

Names are imported on first use, so that `ububu --help` and `ububu status` load neither JAX nor Ray.
"""

from importlib import import_module
from typing import TYPE_CHECKING, Any

from ububu_dist.errors import InputError, NumericalError, UbubuError, require_platform

if TYPE_CHECKING:
    from ububu_dist.density.model import Model
    from ububu_dist.frontends.numpyro.model import from_numpyro
    from ububu_dist.frontends.pymc.model import from_pymc
    from ububu_dist.frontends.stan.model import from_stan
    from ububu_dist.inference.compare.call import compare
    from ububu_dist.inference.estimate import estimate, estimate_many, load, load_draws, resume, run
    from ububu_dist.inference.evidence.call import evidence
    from ububu_dist.inference.evidence.record import Evidence
    from ububu_dist.inference.folds.call import cross_validate
    from ububu_dist.inference.folds.record import CrossValidation
    from ububu_dist.inference.predict import predict
    from ububu_dist.inference.sample.call import sample
    from ububu_dist.job.keywords import Options
    from ububu_dist.store.fits import Fits
    from ububu_dist.ububu.multilevel.result import Result

__version__ = "0.1.0"
__all__ = [
    "CrossValidation",
    "Evidence",
    "Fits",
    "InputError",
    "Model",
    "NumericalError",
    "Options",
    "Result",
    "UbubuError",
    "compare",
    "cross_validate",
    "estimate",
    "estimate_many",
    "evidence",
    "from_numpyro",
    "from_pymc",
    "from_stan",
    "load",
    "load_draws",
    "predict",
    "resume",
    "run",
    "sample",
]

_HOMES = {
    "compare": "inference.compare.call",
    "sample": "inference.sample.call",
    "evidence": "inference.evidence.call",
    "Evidence": "inference.evidence.record",
    "Fits": "store.fits",
    "predict": "inference.predict",
    "cross_validate": "inference.folds.call",
    "CrossValidation": "inference.folds.record",
    "Options": "job.keywords",
    "Model": "density.model",
    "from_numpyro": "frontends.numpyro.model",
    "from_pymc": "frontends.pymc.model",
    "from_stan": "frontends.stan.model",
    "Result": "ububu.multilevel.result",
}


def _load(name: str) -> Any:
    if name not in __all__:
        raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
    require_platform()
    return getattr(import_module(f"{__name__}.{_HOMES.get(name, 'inference.estimate')}"), name)


if not TYPE_CHECKING:  # or a misspelt name would pass as Any
    __getattr__ = _load


def __dir__() -> list[str]:
    return [*__all__, "__version__"]
