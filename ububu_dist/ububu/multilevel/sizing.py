"""How chains are grouped into batches, and what that costs. It comes from counts, never from a clock."""

from typing import NamedTuple

_FREE_PADDING = 0.5  # of the floor: a narrower batch would save too little to be worth compiling
_MOST_FREE_CHAINS = 64  # enough for the tails of one depth; more would slow the deepest, which all wait for
_COSTLY_SECONDS, _COSTLY_WIDTH = 1e-3, 8
_FREE_RUNGS = 8  # so that nearly all of a run's narrow ladders share one compiled shape


class Sizing(NamedTuple):
    """For one device. A plan's own is for one core, so that its settings suit any hardware."""

    batch: int  # chains that a kernel advances together
    step_seconds: float  # rough time of one chain's step
    floor_seconds: float = 0.0  # what a batch's step takes besides, however narrow; counted only for a GPU

    def width(self, chains: int) -> int:
        """The power of two that so many chains are padded to."""
        return min(max(1 << (chains - 1).bit_length(), 1 << max(self._free.bit_length() - 1, 0)), self.batch)

    @property
    def point_width(self) -> int:
        """Outside the ladder: one width, so one compilation. A costly model should not pay for padding."""
        return min(self.batch, _COSTLY_WIDTH) if self.step_seconds > _COSTLY_SECONDS else self.batch

    @property
    def _free(self) -> int:
        """The chains that cost next to nothing beside the floor."""
        return min(int(_FREE_PADDING * self.floor_seconds / self.step_seconds), _MOST_FREE_CHAINS)

    def shape(self, rungs: int, chains: int) -> tuple[int, int]:
        """The rungs and chains that a batch is padded to."""
        capacity, width = 1 << (rungs - 1).bit_length(), self.width(chains)
        return max(capacity, _FREE_RUNGS) if width <= self._free and rungs > 1 else capacity, width

    def seconds(self, chains: int) -> float:
        """Of one step of them all, in as many batches as that takes."""
        whole, rest = divmod(chains, self.batch)
        last = self.floor_seconds + self.width(rest) * self.step_seconds if rest else 0
        return whole * (self.floor_seconds + self.batch * self.step_seconds) + last

    @property
    def best_seconds(self) -> float:
        """Of one chain's step in a full batch."""
        return self.step_seconds + self.floor_seconds / self.batch


class PoolSize(NamedTuple):
    """A pool, as a plan or a schedule sees it."""

    workers: int
    sizing: Sizing  # of each
