"""`Budget`: how much work a stage of the set-up may do."""

import math

from ububu_dist.density.interface import LogDensity


class Budget:
    """An allowance of gradients, and how much of it has been spent.

    Its seconds are those of one core, counted from the model's operations and not read from a clock. So one
    seed gives the same decisions on any machine.

    Args:
        density: The model whose gradients are counted.
        seconds: The allowance.
        gradients: The fewest and the most gradients that the allowance may come to, whatever they cost.
    """

    def __init__(
        self, density: LogDensity, seconds: float, gradients: tuple[float, float] = (0, math.inf)
    ) -> None:
        self.gradient_seconds = density.row_seconds()
        self.allowed = min(max(seconds / self.gradient_seconds, gradients[0]), gradients[1])
        self.spent = 0.0

    def spend(self, gradients: float) -> None:
        """Record that this many gradients were taken."""
        self.spent += gradients

    @property
    def left(self) -> float:
        """The gradients that remain. It is negative once the allowance is overspent."""
        return self.allowed - self.spent

    @property
    def spent_seconds(self) -> float:
        return self.spent * self.gradient_seconds
