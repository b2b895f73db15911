"""Write digits.csv: the moments of every tenth coefficient of the digits model, by NumPyro's NUTS.

python -m benchmarks.gpu.reference
"""

import csv

import numpy as np
from numpyro.diagnostics import effective_sample_size

from benchmarks.gpu.nuts import nuts
from benchmarks.gpu.problems import DIGITS_REFERENCE, Known, digits_model
from ububu_dist.base.layout import flat_names
from ububu_dist.density.traced.target import Target

if __name__ == "__main__":
    target = Target(digits_model())
    names = flat_names(target.layout)[::10]
    values = nuts(target, names, 8, 400, 2000, np.inf, "float64").values
    mean, sd = values.mean(axis=(0, 1)), values.std(axis=(0, 1))
    squares, count = (values - mean) ** 2, values[..., 0].size
    # An ESS above the number of draws is not relied on.
    sizes = [np.minimum(np.abs(effective_sample_size(each)), count) for each in (values, squares)]
    errors = sd / np.sqrt(sizes[0]), squares.std(axis=(0, 1)) / np.sqrt(sizes[1]) / (2 * sd)
    with DIGITS_REFERENCE.open("w", newline="") as stream:
        rows = (
            [name, *(f"{each:.5g}" for each in row)]
            for name, *row in zip(names, mean, sd, *errors, strict=True)
        )
        csv.writer(stream, lineterminator="\n").writerows([["name", *Known._fields], *rows])
