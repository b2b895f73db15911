"""How chains are grouped into batches, and what a batch costs. Times are counted, never measured."""

from typing import NamedTuple

_FREE_PADDING = 0.5  # of `floor_seconds`. Padding that costs less is not worth compiling a narrower batch.
_MOST_FREE_CHAINS = 64  # enough for the tails of one depth. More would slow the deepest, which ends last.
_COSTLY_SECONDS, _COSTLY_WIDTH = 1e-3, 8
_FREE_RUNGS = 8  # so that nearly all of a run's narrow ladders share one compiled shape


class Sizing(NamedTuple):
    """The batches of one device. A plan's `Sizing` is for one core, so its settings suit any hardware."""

    batch: int  # chains that a kernel advances together
    step_seconds: float  # rough time of one chain's step
    floor_seconds: float = 0.0  # the fixed time of a batch's step, at any width; counted only for a GPU

    def width(self, chains: int) -> int:
        """The width that a batch of `chains` is padded to: a power of two, at most `batch`."""
        return min(max(1 << (chains - 1).bit_length(), 1 << max(self._free.bit_length() - 1, 0)), self.batch)

    @property
    def point_width(self) -> int:
        """The one width for evaluations outside a ladder. It is narrow if padding would be costly."""
        return min(self.batch, _COSTLY_WIDTH) if self.step_seconds > _COSTLY_SECONDS else self.batch

    @property
    def _free(self) -> int:
        """The number of chains whose cost is small compared with `floor_seconds`."""
        return min(int(_FREE_PADDING * self.floor_seconds / self.step_seconds), _MOST_FREE_CHAINS)

    def shape(self, rungs: int, chains: int) -> tuple[int, int]:
        """The rungs and chains that a batch is padded to."""
        capacity, width = 1 << (rungs - 1).bit_length(), self.width(chains)
        return max(capacity, _FREE_RUNGS) if width <= self._free and rungs > 1 else capacity, width

    def seconds(self, chains: int) -> float:
        """The time for `chains` to take one step each, in as many batches as are needed."""
        whole, rest = divmod(chains, self.batch)
        last = self.floor_seconds + self.width(rest) * self.step_seconds if rest else 0
        return whole * (self.floor_seconds + self.batch * self.step_seconds) + last

    @property
    def best_seconds(self) -> float:
        """The time of one chain's step in a full batch."""
        return self.step_seconds + self.floor_seconds / self.batch


class PoolSize(NamedTuple):
    """The number of workers in a pool, and the batches of each worker."""

    workers: int
    sizing: Sizing
