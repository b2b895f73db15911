"""Decides whether a model is split into rows, and says why if a large one cannot be."""

from collections.abc import Callable, Mapping
from typing import Any

from ububu_dist.density.model import Model
from ububu_dist.density.rows.graph import NoRows
from ububu_dist.density.rows.target import RowsTarget
from ububu_dist.density.traced.host import HostModel
from ububu_dist.density.traced.minibatches import check_minibatch, check_svrg
from ububu_dist.density.traced.target import Target
from ububu_dist.errors import InputError
from ububu_dist.job.options import Estimator

# Subsampling pays only with this many rows: in all, and for each parameter. With fewer, a minibatch that is
# accurate enough would hold much of the data.
FEWEST_ROWS, _ROWS_PER_PARAMETER = 1 << 15, 32
# It also adds some seconds of compiling. An exact gradient of this counted cost adds as much to a set-up. A
# model that is known to be well behaved needs no warm-up, and so breaks even later.
_BREAK_EVEN_SECONDS = {False: 5e-5, True: 4e-4}


def chosen_target(
    model: Model,
    start: Mapping[str, Any],
    estimator: Estimator,
    say: Callable[[str], None],
    in_blocks: bool | None,
) -> Target:
    """A `RowsTarget` if svrg is asked for or would be quicker, and otherwise a `Target`."""
    whole, asked = HostModel(model), estimator.gradients == "svrg"
    # A model that states its own prior and likelihood can have the paper's first-order svrg instead.
    needed = bool(in_blocks) or (asked and (model.log_prior is None or model.log_likelihood is None))
    fewest = max(FEWEST_ROWS, _ROWS_PER_PARAMETER * whole.dimension)
    if needed or (in_blocks is None and estimator.allows("svrg") and _may_gain(whole, fewest)):
        try:
            if estimator.dtype == "float32":
                raise NoRows('the job asks for dtype = "float32", which is too coarse for a sum over rows')
            target = RowsTarget(whole, start, 0 if needed else fewest)
        except NoRows as reason:
            if needed:
                raise refusal(reason) from None
            if not asked and reason.worth_saying:
                say(using_all_rows(reason))
        else:
            check_minibatch(target, estimator.minibatch)
            return target
    plain = Target(whole, start)
    if asked:
        check_svrg(plain, estimator.minibatch)
    return plain


def _may_gain(whole: HostModel, fewest: int) -> bool:
    """Whether the model is costly, and has an array as long as `fewest` rows."""
    # The data are looked at too, since a gradient that goes in blocks makes no long array.
    lengths = (length for array in whole.arrays for length in array.shape)
    if whole.opaque or max([whole.operations().footprint, *lengths]) < fewest:
        return False
    return whole.counted_seconds() > _BREAK_EVEN_SECONDS[whole.model.well_behaved]


def refusal(reason: NoRows) -> InputError:
    return InputError(
        f"svrg cannot subsample the rows of this model: {reason}. "
        'Leave gradients at its default, or use gradients = "approx".'
    )


def using_all_rows(reason: NoRows) -> str:
    return f"Every gradient will read all the rows, which is slow. They cannot be subsampled: {reason}."
