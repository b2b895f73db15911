"""A finished `Result` as plain data, for a row of a batch. Stored batches depend on the names used here."""

from collections.abc import Mapping
from typing import Any

from ububu_dist.base.layout import Block
from ububu_dist.base.notices import Notice
from ububu_dist.job.options import Settings
from ububu_dist.ububu.multilevel.distribution import Shares
from ububu_dist.ububu.multilevel.moments import Moments
from ububu_dist.ububu.multilevel.plan import Plan
from ububu_dist.ububu.multilevel.records import Calibration, Readout
from ububu_dist.ububu.multilevel.reducer import Kicks, Reduction
from ububu_dist.ububu.multilevel.result import ModeWeight, Result, Seconds
from ububu_dist.ububu.multilevel.sizing import PoolSize, Sizing


def pack(result: Result) -> dict[str, Any]:
    plan, reduction, (readout, notices, gradients, notes) = result.plan, result.reduction, result.calibration
    return {
        "layout": [tuple(block) for block in result.layout],
        "settings": plan.settings.model_dump(),
        "seed": plan.seed,
        "sizing": tuple(plan.sizing),
        "tails": plan.tails,
        "readout": readout.to_arrays(),
        "notices": [tuple(notice) for notice in notices],
        "notes": notes,
        "modes": [tuple(mode) for mode in result.modes],
        "set_up_gradients": gradients,
        "moments": {term: tuple(own) for term, own in reduction.moments.items()},
        "shares": {term: tuple(own) for term, own in reduction.shares.items()},
        "gradients": reduction.gradient_evaluations,
        "kicks": tuple(reduction.kicks),
        "strays": tuple(reduction.strays),
        "divergences": reduction.divergences,
        "seconds": tuple(result.seconds),
        "link": result.link,
        "default_size": result.default_size,
    }


def unpack(packed: Mapping[str, Any]) -> Result:
    settings, sizing = Settings(**packed["settings"]), Sizing(*packed["sizing"])
    plan = Plan(settings, packed["seed"], sizing, packed["tails"], ()).cut_for(PoolSize(1, sizing))
    readout, notices = (
        Readout.from_arrays(packed["readout"]),
        tuple(Notice(*each) for each in packed["notices"]),
    )
    reduction = Reduction(
        settings.replicates,
        {term: Moments(*each) for term, each in packed["moments"].items()},
        packed["gradients"],
        Kicks(*packed["kicks"]),
        Kicks(*packed["strays"]),
        {term: Shares(*each) for term, each in packed["shares"].items()},
        packed["divergences"],
    )
    return Result(
        tuple(Block(*each) for each in packed["layout"]),
        plan,
        Calibration(readout, notices, packed["set_up_gradients"], tuple(packed.get("notes", ()))),
        reduction,
        "complete",
        len(plan.tasks),
        Seconds(*packed["seconds"]),
        link=packed["link"],
        default_size=packed["default_size"],
        modes=tuple(ModeWeight(*each) for each in packed.get("modes", ())),
    )
