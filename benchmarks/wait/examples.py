"""Write digits and the three latent fields into a folder, as Stan programs with their data.

python -m benchmarks.wait.examples FOLDER traffic_accident_nyc.json
"""

import json
import shutil
import sys
from pathlib import Path
from typing import Any

import numpy as np

from benchmarks import field_models
from benchmarks.programs.inputs import FOLDER


def write(name: str, data: dict[str, Any], folder: Path) -> Path:
    (folder / f"{name}.json").write_text(json.dumps(data, default=lambda array: array.tolist()))
    return Path(shutil.copy(FOLDER / f"{name}.stan", folder))


def digits() -> dict[str, Any]:
    table = np.loadtxt(FOLDER.parents[1] / "jobs" / "data" / "digits.csv", delimiter=",", skiprows=1)
    design = np.column_stack([table[:, :-1] / 16, np.ones(len(table))])
    return {"N": len(table), "D": design.shape[1], "K": 10, "X": design, "y": table[:, -1].astype(int) + 1}


if __name__ == "__main__":
    folder, tracts = map(Path, sys.argv[1:])
    write("digits", digits(), folder)
    for name in field_models.NAMES:
        write(name, field_models.data(name, tracts), folder)
