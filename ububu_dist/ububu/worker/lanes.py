"""The ladders of one compiled shape. Their state and sums stay on the device.

Methods queue work and return at once. Their results stay on the device until they are fetched.
"""

from collections.abc import Callable, Sequence
from functools import partial
from typing import Any

import jax
import numpy as np
from jax import lax

from ububu_dist.density.interface import in_rows
from ububu_dist.job.options import LadderSettings
from ububu_dist.ububu.kernels.ladder import Climb, EventTable, Rungs
from ububu_dist.ububu.kernels.loops import Loop
from ububu_dist.ububu.kernels.schedule import Action, Events
from ububu_dist.ububu.worker import ledger, occupancy
from ububu_dist.ububu.worker.engine import Engine
from ububu_dist.ububu.worker.ledger import Form, Ledger
from ububu_dist.ububu.worker.programs import Variant

_THINNED_AT_ONCE = 128  # positions of one chain, on a CPU, whose cache then holds that chain's sums


class Lanes:
    def __init__(
        self, engine: Engine, settings: LadderSettings, form: Form, keys: np.ndarray, start: np.ndarray | None
    ) -> None:
        """Spare lanes repeat the last chain. On a CPU they keep no sums, since NumPy needs no fixed shape."""
        self._engine, self._variant = engine, Variant.of(settings)
        self._form = form if engine.device.is_gpu else form._replace(chains=len(keys))
        self._keys = engine.upload(_padded(keys, form.width))
        start = None if start is None else _padded(start, form.width)
        self.state: Rungs = engine.in_float64(
            ledger.started, self._keys, start, form=form._replace(rungs=0), drawn=settings.method.laplace_base
        )
        self.ledger: Ledger = engine.in_float64(ledger.opened, form=self._form)
        self._marked: list[Any] = []

    def step(self, program: EventTable, loops: Sequence[Loop | None]) -> None:
        for loop in set(loops):
            self._compare(program, loop)
        climb = self._climb(self.state, program, loops)
        self.state = climb.rungs
        self.ledger = self._engine.in_float64(ledger.with_climb, self.ledger, climb)

    def _climb(self, rungs: Rungs, program: EventTable, loops: Sequence[Loop | None]) -> Climb:
        engine, form = self._engine, self._form
        # The table's first event is idle, and only the CPU's general loop needs it.
        done = int(loops[0] is not None)
        climb = Climb(rungs, *engine.in_float64(ledger.blank, self.ledger.occupation, form=form, done=done))
        with engine.observing(form.dtype, self._variant.traced) as (operands, derived_centre):
            for loop in loops:
                climb = engine.programs.ladder(
                    self._variant, loop, operands, derived_centre, program, self._keys, climb
                )
        return climb

    def _compare(self, program: EventTable, loop: Loop | None) -> None:
        """Check the gradient, once per compiled ladder. HMC is exempt: its Metropolis test corrects it."""
        engine, form = self._engine, self._form
        inexact = self._variant.expanded or (loop is not None and Action.KICK not in loop.cycle)
        if self._variant.metropolised or inexact:
            return
        with engine.observing(form.dtype, self._variant.traced) as (operands, _):
            leaves, structure = jax.tree.flatten((operands, self.state))
        compiled = self._variant, loop, form.dtype, structure, *(leaf.shape for leaf in leaves)
        if compiled not in engine.programs.compared:
            gradients = partial(self._gradients, program, loop)
            if not engine.reference.confirms(gradients):
                engine.programs.unfuse()
                engine.reference.require(gradients, form.dtype)
            engine.programs.compared.add(compiled)

    def _gradients(self, program: EventTable, loop: Loop | None, points: np.ndarray) -> np.ndarray:
        """The ladder's own gradients: minus the velocity of chains at rest after kicks of total time 1."""
        form, kicks = self._form, loop.trips if loop else 1
        events = np.zeros(program.events.shape, np.uint32)
        Events(*events).action[1:] = Action.KICK
        still = program._replace(
            events=events,  # type: ignore[arg-type]
            length=np.int32(2),  # type: ignore[arg-type]
            step_sizes=np.full(form.capacity, 1 / kicks, form.dtype),  # type: ignore[arg-type]
            kick_limit=np.array(np.inf, form.dtype),  # type: ignore[arg-type]
        )

        def kicked(rows: np.ndarray) -> list[np.ndarray]:
            position = np.tile(rows.astype(form.dtype), (form.capacity, 1, 1))
            moved: Any = self._engine.upload({"position": position, "velocity": np.zeros_like(position)})
            climb = self._climb(self.state._replace(**moved), self._engine.upload(still), [loop])
            return [-np.asarray(climb.rungs.velocity)[0]]

        return in_rows(kicked, points, form.width)[0]

    def mark(self) -> None:
        """Record the current positions, whose thinned outputs are computed by the next `observe`."""
        self._marked.append(self.state.position)
        if len(self._marked) == (1 if self._engine.device.is_gpu else _THINNED_AT_ONCE):
            self.observe()

    def observe(self) -> None:
        if not self._marked:
            return
        engine, form, count = self._engine, self._form, self._engine.upload(np.int32(len(self._marked)))
        with engine.observing(form.dtype, self._variant.traced) as (operands, derived_centre):
            if engine.device.is_gpu:
                pieces = [[lax.index_in_dim(self._marked[0], rung)] for rung in range(form.rungs)]
            else:
                marked = np.array([np.asarray(each)[: form.rungs, : form.chains] for each in self._marked])
                by_rung = _padded(marked, _THINNED_AT_ONCE).swapaxes(0, 1)
                pieces = [np.split(rung, form.chains, axis=1) for rung in by_rung]  # type: ignore[misc]
            found = [
                [
                    engine.programs.observe(self._variant, operands, derived_centre, piece, count)
                    for piece in rung
                ]
                for rung in pieces
            ]
        self.ledger, self._marked = engine.in_float64(ledger.with_observations, self.ledger, found), []

    def finite(self, with_sums: bool) -> Any:
        sums, readout = self.ledger.sums if with_sums else None, self._engine.resident_readout()
        return self._engine.in_float64(ledger.finite, self.state, sums, readout.jacobian_norm)

    def at_positions(self, program: Callable[[Any, Any], Any], width: int) -> Any:
        """Evaluate one of `Programs` at each rung's positions. A CPU takes `width` points at a time."""
        engine, form, position = self._engine, self._form, self.state.position
        with engine.computing(form.dtype) as operands:
            if engine.device.is_gpu:
                return [
                    program(operands, lax.index_in_dim(position, at, 0, False)) for at in range(form.rungs)
                ]
            points = np.concatenate(np.asarray(position)[: form.rungs, : form.chains])
            return np.split(engine.in_pieces(partial(program, operands), points, width), form.rungs)

    def averages(self, observations: np.ndarray) -> Any:
        engine, sums = self._engine, self.ledger.sums
        return engine.in_float64(ledger.averages, sums, observations, engine.resident_readout().jacobian_norm)

    def shares(self, steps: np.ndarray) -> Any:
        grid = self._engine.resident_grid(self._form.dtype)
        return self._engine.in_float64(occupancy.averages, self.ledger.occupation, grid, steps)

    def clear(self) -> None:
        """Begin a new window."""
        fresh = self._engine.in_float64(ledger.opened, form=self._form)
        self.ledger = fresh._replace(mishaps=self.ledger.mishaps)

    def share_sums(self, steps: np.ndarray, weights: np.ndarray, owner: np.ndarray, known: int) -> Any:
        """Sum the shares by `owner`, which numbers each chain's task from 0. Spare rows may follow."""
        engine, chains = self._engine, self._form.chains
        members = np.zeros((1 << int(owner[-1]).bit_length(), chains))
        members[owner, np.arange(len(owner))] = 1
        laplace = engine.resident_grid("float64"), engine.resident_readout().jacobian_norm
        found, weights = self.shares(steps), _padded(weights, chains)
        return engine.in_float64(occupancy.sums, found, weights, members, *laplace, known=known)

    def moments(self, observations: np.ndarray, weights: np.ndarray, run: np.ndarray, known: int) -> Any:
        """Pool the moments by `run`, which numbers each chain's group from 0. Spare rows may follow."""
        engine, chains, runs = self._engine, self._form.chains, int(run[-1]) + 1
        values = engine.in_float64(
            ledger.values,
            self.ledger.sums,
            observations,
            _padded(weights, chains),
            engine.resident_readout(),
            known=known,
        )
        # Spare lanes form an extra group. Padding to a power of two keeps the compiled shapes few.
        firsts = _padded(np.searchsorted(run, np.arange(runs)), 1 << runs.bit_length())
        return engine.in_float64(
            ledger.moments, values, np.append(run, np.full(chains - len(run), runs)), firsts
        )

    def restore(self, state: np.ndarray, saved: Ledger) -> None:
        """`state` is [field, rungs, chains, dimension]."""
        form = self._form
        position, velocity, *anchor = _padded(_padded(state, form.capacity, 1), form.width, 2)
        sums, occupation = jax.tree.map(
            lambda array: _padded(array, form.chains, 1), (saved.sums, saved.occupation)
        )
        saved = Ledger(sums, _padded(saved.mishaps, form.chains, 2), occupation)
        self.state, self.ledger = self._engine.upload((Rungs(position, velocity, tuple(anchor)), saved))


def _padded(array: np.ndarray, length: int, axis: int = 0) -> np.ndarray:
    """Pad `array` to `length` along `axis`, by repeating its last entry."""
    return array.take(np.minimum(np.arange(length), array.shape[axis] - 1), axis)
