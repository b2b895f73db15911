"""Simulated data for the example programs."""

from pathlib import Path
from typing import Any

import numpy as np

FOLDER = Path(__file__).parent

Data = dict[str, Any]


def simulated(name: str) -> Data:
    random = np.random.default_rng(0)
    if name == "ordinal":
        x = random.normal(size=(300, 3))
        y = 1 + np.searchsorted([-1, 0.3, 2], x @ [1, -0.5, 0] + random.logistic(size=300))
        return {"N": 300, "K": 4, "D": 3, "X": x, "y": y}
    if name == "mixture":
        y = random.choice([-4, 0, 5], 200, p=[0.3, 0.5, 0.2]) + random.normal(size=200)
        return {"N": 200, "K": 3, "y": y}
    if name == "extremes":
        return {"N": 60, "y": 10 + 2 * ((-np.log(random.random(60))) ** -0.2 - 1) / 0.2}
    if name == "covariance":
        y = random.multivariate_normal([0, 1, 2], [[1, 0.5, 0], [0.5, 2, 0.3], [0, 0.3, 1]], 40)
        return {"N": 40, "K": 3, "y": y}
    group, x = np.arange(180) % 18, random.normal(size=180)
    effects = random.multivariate_normal([1, 0.5], [[1, 0.2], [0.2, 0.3]], 18)[group]
    y = effects[:, 0] + effects[:, 1] * x + 0.7 * random.normal(size=180)
    return {"N": 180, "J": 18, "group": group + 1, "x": x, "y": y}
