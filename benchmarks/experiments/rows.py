"""The rows of the paper's tables, cut down to what two cores can run."""

from collections.abc import Iterator
from pathlib import Path
from typing import Any, NamedTuple

from benchmarks.harness import ROOT
from benchmarks.synthetic import logistic_job

JOBS = ROOT / "jobs" / "paper"
_LOGISTIC_FEATURES = 10


class Row(NamedTuple):
    name: str
    job: str | None  # in jobs/paper; None for simulated logistic data
    chains: int | None  # N; None leaves it to the pilot
    replicates: int | None
    keys: dict[str, Any]  # as for --set
    published: tuple[float, ...] = ()  # the paper's gradients/ESS: the parameters, then the predictions
    rhmc_chains: int = 0

    @property
    def family(self) -> str:
        return self.name.partition("-")[0]

    def job_file(self, runs: Path) -> Path:
        if self.job is None:
            return logistic_job(runs / "data", self.keys["model.rows"], _LOGISTIC_FEATURES)
        return JOBS / f"{self.job}.toml"


def _gaussians() -> Iterator[Row]:
    sizes = {10: (256, 32, 256), 100: (256, 32, 256), 1000: (256, 16, 128), 10_000: (256, 8, 64)}
    for condition, published in ((4, 5.4), (100, 23)):
        for dimension, (chains, replicates, rhmc) in (sizes | {100_000: (128, 4, 24)}).items():
            job, keys = f"gaussian-{condition}", {"model.dimension": dimension}
            known = (published,) if dimension == 100_000 else ()
            yield Row(f"{job}-d{dimension}", job, chains, replicates, keys, known, rhmc)


def _logistics() -> Iterator[Row]:
    for gradients in ("svrg", "approx"):
        for power in (4, 5, 6):
            keys = {"model.rows": 10**power, "estimator.gradients": gradients}
            yield Row(f"logistic-{gradients}-1e{power}", None, 4, 8, keys)


_TEST_ROWS = {"model.predict_rows": 1000}
_SUBSET = {"model.rows": 1000, "estimator.step_size": 0.0241}  # 1/√M: these images give M = 1,721

ROWS = (
    *_gaussians(),
    *_logistics(),
    Row("soccer-defaults", "soccer-defaults", None, None, {}, (0.328,)),
    Row("soccer-tuned", "soccer-defaults", None, None, {"estimator.gradients": "approx"}, (0.328,)),
    Row("soccer-exact", "soccer-exact", 8, 4, {}, (116.7,)),
    Row("soccer-approx", "soccer-approx", 8, 4, {}, (0.328,)),
    Row("mnist-defaults", "mnist-defaults", None, None, {}, (0.192,)),
    Row("mnist-exact", "mnist-exact", 12, 4, _TEST_ROWS, (3.446, 3.62)),
    Row("mnist-svrg", "mnist-svrg", 32, 4, _TEST_ROWS, (0.827, 2.64)),
    Row("mnist-approx", "mnist-approx", 32, 4, _TEST_ROWS, (0.192, 0.916)),
    Row("mnist-unwhitened-1000", "mnist-unwhitened", 8, 4, _SUBSET),
)
