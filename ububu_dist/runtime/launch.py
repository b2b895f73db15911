"""Choose and open the pool that a run asks for."""

import os
import shutil
import sys
from collections.abc import Callable, Iterator
from contextlib import ExitStack, contextmanager
from typing import TYPE_CHECKING, Any, NamedTuple

from ububu_dist.base.devices import cores
from ububu_dist.errors import InputError
from ububu_dist.job.options import Resources
from ububu_dist.runtime.costs import GPU_COMPILE_SECONDS
from ububu_dist.runtime.inline import InlinePool
from ububu_dist.runtime.pool import Workers
from ububu_dist.runtime.private import private_head
from ububu_dist.ububu.worker.pool import share_model

if TYPE_CHECKING:
    from ububu_dist.ububu.worker.engine import Engine

RAY_START_SECONDS = 8.0  # about what a private Ray and its workers take to start, and to compile
_GPU_START_SECONDS = RAY_START_SECONDS + 3 * GPU_COMPILE_SECONDS  # a run has about three shapes of batch


def would_use_gpu(resources: Resources) -> bool:
    """Whether workers on this machine would compute on a GPU."""
    wanted = resources.gpus_per_worker
    return bool(shutil.which("nvidia-smi") if wanted is None else wanted)


class Where(NamedTuple):
    """Where work runs: in this process if `inline`, on a cluster if `address`, or else chosen per run."""

    inline: bool = False
    address: str | None = None

    @property
    def cluster(self) -> str | None:
        return None if self.inline else self.address or os.environ.get("RAY_ADDRESS") or None

    def stays_here(self, resources: Resources, seconds: float) -> bool:
        """Whether work that would take one core `seconds` runs in this process, without Ray."""
        has_session = "ray" in sys.modules and sys.modules["ray"].is_initialized()
        asked_for_ray = self.cluster or has_session or resources.workers or resources.gpus_per_worker
        if would_use_gpu(resources):
            quicker_here = seconds < _GPU_START_SECONDS
        else:
            quicker_here = seconds < RAY_START_SECONDS or cores() == 1
        return self.inline or (quicker_here and not asked_for_ray)

    def check(self) -> None:
        if self.inline and self.address:
            raise InputError("inline runs in this process, and address on a cluster. Give only one.")
        if self.cluster and "://" in self.cluster:
            raise InputError(
                f"{self.cluster} is not a cluster's own address. Use `ububu submit` with the http:// one, "
                "or, on a node of the cluster, give HOST:6379 or auto."
            )


@contextmanager
def open_pool(where: Where, resources: Resources, say: Callable[[str], None]) -> Iterator[Workers]:
    """Open a pool for a `with` block. This does not wait for workers, which start in the background."""
    if where.inline:
        yield InlinePool()
        return
    with private_head(where.cluster, resources.workers) as head:
        from ububu_dist.runtime.ray_pool import RayPool
        from ububu_dist.runtime.session import Session

        with Session(where.cluster, head) as session, RayPool(session, resources, say) as pool:
            if not session.is_private:
                pool.start()  # a wrong address or token shows at once
            yield pool


class Pools(ExitStack):
    """Opens workers when they are first needed, and closes them at the end of a `with` block.

    Attributes:
        current: The pool that was opened last, if any.
        has_model: Whether that pool has received the model.
    """

    def __init__(self, where: Where, resources: Resources, say: Callable[[str], None]) -> None:
        super().__init__()
        self._where, self._resources, self._say = where, resources, say
        self.current: Workers | None = None
        self._here = self.has_model = False

    @classmethod
    def of_engine(cls, engine: "Engine") -> "Pools":
        """For a worker that does a whole fit: all the work runs on its own engine."""
        pools = cls(Where(inline=True), Resources(), print)
        pools.current, pools._here = InlinePool(engine=engine), True
        return pools

    @property
    def is_inline(self) -> bool:
        return self._where.inline

    def stays_here(self, seconds: float) -> bool:
        return self._where.stays_here(self._resources, seconds)

    def for_work(self, seconds: float) -> Workers:
        """A pool for work that would take one core `seconds`. Brief work may run in this process."""
        here = self.stays_here(seconds)
        if self.current is None or (self._here and not here):
            if here:  # a CPU ends brief work before a GPU has compiled it
                self.current = InlinePool(
                    on_cpu=not self._where.inline or self._resources.gpus_per_worker == 0
                )
            else:
                self.current = self.enter_context(open_pool(self._where, self._resources, self._say))
            self._here, self.has_model = here, False
        return self.current

    def holding(self, model: Any, seconds: float) -> Workers:
        """Like `for_work`, and also send `model` to the pool unless it has the model already."""
        pool = self.for_work(seconds)
        if not self.has_model:
            share_model(pool, model)
            self.has_model = True
        return pool
