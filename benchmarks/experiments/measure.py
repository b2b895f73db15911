"""Running one row of the paper's tables, and reducing it to figures."""

import json
import subprocess
import sys
import time
import tomllib
from contextlib import suppress
from pathlib import Path
from typing import Any

import numpy as np
import psutil

import ububu_dist as ub
from benchmarks.experiments.norm import norm_moments
from benchmarks.experiments.projection import projected
from benchmarks.experiments.rows import Row
from ububu_dist.base.layout import unflatten
from ububu_dist.inference.compare.call import open_sampler
from ububu_dist.inference.compare.efficiency import Units
from ububu_dist.inference.opening import Request
from ububu_dist.job.file import with_resources
from ububu_dist.job.specs import GaussianSpec, ModelSpec
from ububu_dist.report.voice import Voice
from ububu_dist.runtime.launch import Where
from ububu_dist.store.directory import RunDirectory
from ububu_dist.store.folder import Folder
from ububu_dist.store.manifest import read_manifest
from ububu_dist.ububu.multilevel.result import Result

_RHMC_COORDINATE_STEPS = 3e9  # the budget of gradients, times the dimension
_RHMC_MOST_GRADIENTS = 4e6


def measure(row: Row, runs: Path, data: Path, extra: list[str], workers: int | None, inline: bool) -> bool:
    """Run or resume the row, and write its figures beside it. False if the run failed."""
    out, job = runs / row.name, row.job_file(runs)
    document = tomllib.loads(job.read_text())
    flags = ["--inline"] if inline else ["--workers", str(workers)] if workers else []
    for setting in [*_settings(row, document["model"], out, data), *extra]:
        flags += ["--set", setting]
    if row.replicates:
        flags += ["--replicates", str(row.replicates)]
    command = [sys.executable, "-m", "ububu_dist", "run", str(job), "--out", str(out), *flags]
    memory = runs / f"{row.name}.peak"
    if _watch(command, memory):
        return False
    result, directory = ub.load(out), RunDirectory.open(out)
    file = runs / f"{row.name}.json"
    earlier = json.loads(file.read_text()) if file.exists() else {}
    paper_chains = document.get("estimator", {}).get("chains", 0)
    figures = earlier | _figures(result, directory, paper_chains)
    figures["peak_bytes"] = int(memory.read_text())
    file.write_text(json.dumps(figures))
    if row.rhmc_chains and "rhmc" not in figures:
        stored = with_resources(directory.manifest.job, workers=workers)
        request = Request(stored, None, Folder(out), Where(inline), Voice())
        file.write_text(json.dumps(figures | {"rhmc": _rhmc(request, result, row.rhmc_chains)}))
    return True


def _settings(row: Row, model: dict[str, Any], out: Path, data: Path) -> list[str]:
    # The first R is part of a run's identity; `--replicates` is what extends it.
    stored = read_manifest(Folder(out))
    first = stored.job.estimator.replicates if stored and stored.setup else row.replicates
    keys = row.keys | {"estimator.chains": row.chains, "estimator.replicates": first}
    for role in ("data", "labels", "predict") if row.job else ():
        if path := model.get(role):
            keys[f"model.{role}"] = str(data.resolve().joinpath(*Path(path).parts[-2:]))
    return [f"{key}={json.dumps(value)}" for key, value in keys.items() if value is not None]


def _watch(command: list[str], record: Path) -> int:
    """Run a command, keeping in `record` the peak PSS of it and all its descendants, across resumes."""
    peak = int(record.read_text()) if record.exists() else 0
    with psutil.Popen(command, stdout=subprocess.DEVNULL) as process:
        while process.poll() is None:
            total = 0
            with suppress(psutil.NoSuchProcess):
                for member in (process, *process.children(recursive=True)):
                    with suppress(psutil.NoSuchProcess):
                        total += member.memory_full_info().pss
            if total > peak:
                record.write_text(str(peak := total))
            time.sleep(1)
    return process.returncode


def _groups(result: Result) -> dict[str, np.ndarray]:
    """The outputs that the paper reports together. Of the predictions, it takes the uncertain ones."""
    centre = result.calibration.readout.centre
    blocks = {name: at.ravel() for name, at in unflatten(result.layout, np.arange(len(centre))).items()}
    groups = {"norm": blocks.pop("norm")} if "norm" in blocks else {}
    if (at := blocks.pop("p", None)) is not None:
        groups["predictions"] = at[np.abs(centre[at] - 0.5) <= 0.4]
    groups["parameters"] = np.concatenate(list(blocks.values()))
    return {name: outputs for name, outputs in groups.items() if outputs.size}


def _measured(result: Result, units: Units, spec: ModelSpec | None, paper_chains: int = 0) -> dict[str, Any]:
    figures: dict[str, Any] = {"measured": {}, "projected": {}}
    for name, outputs in _groups(result).items():
        group, variance = units.select(outputs), None
        if name == "norm" and isinstance(spec, GaussianSpec):
            # The norm lies √d from its value at the mode, so a short run cannot tell its sd.
            mean, variance = norm_moments(spec)
            found = group.estimates()
            figures["norm_z"] = (found.mean[0] - mean) / found.mcse[0]
        figures["measured"][name] = group.efficiency(with_sds=False, known_variance=variance)
        if result.plan.settings.chains < paper_chains:
            figures["projected"][name] = projected(result, group, paper_chains, variance)
    return figures


def _figures(result: Result, directory: RunDirectory, paper_chains: int) -> dict[str, Any]:
    units = Units.of_run(directory)
    return _measured(result, units, directory.manifest.job.model, paper_chains) | {
        "settings": result.settings,
        "gradients": units.gradients.sum(),
        "setup_gradients": result.calibration.gradient_evaluations,
        "seconds": result.seconds._asdict(),
        "warnings": [notice.code for notice in result.warnings],
        "paper_chains": paper_chains,
    }


def _rhmc(request: Request, result: Result, chains: int) -> dict[str, Any]:
    budget = min(_RHMC_COORDINATE_STEPS / len(result.names), _RHMC_MOST_GRADIENTS)
    with open_sampler(request, chains) as sampler:
        sampler.warm_up(budget)
        sampler.sample(budget)
    figures = _measured(result, sampler.units(), request.job.model)
    return figures | {"chains": chains, "acceptance": sampler.acceptance()}
