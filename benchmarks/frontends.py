"""Stan, PyMC and Bambi models with default settings, on two Ray workers, killed once and then resumed.

    python -m benchmarks.frontends [--against NAME=FILE.json ...] [--only ROUTE/NAME ...]

NAME is kidiq, schools, radon or lynx_hare, and its file has `data` and the right means and sds. The other
models simulate their data, and are compared with their own library's NUTS.
"""

import argparse
import json
import re
import tempfile
from pathlib import Path
from typing import Any

import numpy as np
import tomli_w
from stanio import write_stan_json

import ububu_dist as ub
from benchmarks.faults import kill_driver
from benchmarks.harness import Command, records
from benchmarks.markdown import print_table
from benchmarks.posteriordb import disagreements
from benchmarks.programs import inputs

_PUBLIC = ("kidiq", "schools", "radon", "lynx_hare")
_STAN = (*_PUBLIC, "schools_centred", "ordinal", "mixture", "extremes", "covariance", "slopes")
_PYMC = ("kidiq", "schools", "radon", "radon_centred", "formula")
_DRAWS, _BATCHES = 5000, 40  # in each of four chains; and for their errors


def summarised(draws: dict[str, np.ndarray]) -> dict[str, Any]:
    """Means and sds with batch-means errors, leaving out constants."""
    batches = {name: each.reshape(_BATCHES, -1) for name, each in draws.items() if each.std() > 1e-12}
    return {
        name: {
            "mean": each.mean(),
            "mcse": each.mean(axis=1).std() / (_BATCHES - 1) ** 0.5,
            "sd": each.std(),
            "sd_mcse": ((each - each.mean()) ** 2).mean(axis=1).std()
            / (_BATCHES - 1) ** 0.5
            / 2
            / each.std(),
        }
        for name, each in batches.items()
    }


def by_stan(program: Path, data: Path, names: list[str]) -> dict[str, Any]:
    import stanli

    fit = stanli.Model(stan_file=program, data=data).sample(samples=_DRAWS, delta=0.9, seed=1, refresh=0)
    from_one = {name: re.sub(r"(?<=[\[,])\d+", lambda found: str(int(found[0]) + 1), name) for name in names}
    return summarised({name: fit.draws(theirs) for name, theirs in from_one.items()})


def by_bambi(data: Path, names: list[str]) -> dict[str, Any]:
    from benchmarks.programs.pymc_models import varying_intercepts

    options = {"draws": _DRAWS, "chains": 4, "cores": 1, "target_accept": 0.95, "progressbar": False}
    posterior = varying_intercepts(str(data)).fit(random_seed=1, **options).posterior
    draws = {}
    for name in names:
        array, _, label = name.removesuffix("]").partition("[")
        draws[name] = (posterior[array].sel(g__factor_dim=label) if label else posterior[array]).values
    return summarised(draws)


def killed_and_resumed(job: Path, out: Path) -> tuple[ub.Result, str]:
    with Command("run", job, "--out", out, "--workers", 2) as driver:
        driver.wait_for_results(out)
        kill_driver(driver)
    stored = set(records(out))
    Command("resume", out, "--workers", 2, "--json").document()
    if not stored <= set(records(out)):
        raise AssertionError("a stored task ran again")
    return ub.load(out), f"{len(stored)} of {len(records(out))}"


def measure(route: str, name: str, file: Path | None, folder: Path) -> list[str]:
    data, reference = inputs.public(file) if file else (inputs.simulated(name), None)
    write_stan_json(str(folder / "data.json"), data)
    program = inputs.FOLDER / f"{name}.stan"
    model = {"kind": "stan", "program": str(program), "data": "data.json"}
    if route == "pymc":
        entry = f"{inputs.FOLDER / 'pymc_models.py'}:{name}"
        model = {"kind": "python", "entry": entry, "args": {"data": "data.json"}}
    (folder / "job.toml").write_text(tomli_w.dumps({"seed": 1, "model": model}))
    result, kept = killed_and_resumed(folder / "job.toml", folder / "run")
    if reference is None:
        given = folder / "data.json", result.names
        reference = by_stan(program, *given) if route == "stan" else by_bambi(*given)
    z = disagreements(result, {key: known for key, known in reference.items() if key in result.names})
    return [
        f"{route}/{name}",
        kept,
        f"{np.abs(z).max():.1f} of {len(z)}",
        f"{result.estimates.worst_ess:,.0f}",
        ", ".join(notice.code for notice in result.warnings) or "none",
    ]


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--against", nargs="*", default=[])
    parser.add_argument("--only", nargs="*")
    arguments = parser.parse_args()
    files = {name: Path(file) for name, _, file in (each.partition("=") for each in arguments.against)}
    rows = []
    for route, name in [*(("stan", name) for name in _STAN), *(("pymc", name) for name in _PYMC)]:
        source = name.removesuffix("_centred")
        wanted = not arguments.only or f"{route}/{name}" in arguments.only
        if wanted and (source in files or source not in _PUBLIC):
            with tempfile.TemporaryDirectory() as folder:
                rows.append(measure(route, name, files.get(source), Path(folder)))
            print(json.dumps(rows[-1]), flush=True)
    print_table("Defaults", ["Model", "Tasks kept", "Largest z", "Worst ESS", "Warnings"], rows)


if __name__ == "__main__":
    main()
