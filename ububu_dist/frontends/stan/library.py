"""Evaluates a Stan model through BridgeStan's C functions.

A model is pickled as its program and its data, and each worker builds the model again from those.
"""

import ctypes
import hashlib
import tempfile
import threading
from collections.abc import Callable
from itertools import starmap
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from ububu_dist.errors import ModelCodeError
from ububu_dist.frontends.stan.tree import EMPTY, Node, encoded

_SEED = 1  # fixes any random numbers in transformed data, so that every worker builds the same model
# A Stan library that was compiled without threading has one autodiff stack, so calls must not overlap.
_LOCK = threading.Lock()


class Recipe(NamedTuple):
    """Everything that is needed to build a `Library`."""

    program: str | bytes  # an encoded syntax tree, or the bytes of a library that BridgeStan compiled
    data: str  # JSON


class Library:
    """A Stan program, built with its data.

    Attributes:
        model: BridgeStan's own Python wrapper. We use it wherever speed does not matter.
        functions: The C functions themselves, for fast calls on a batch of points.
    """

    def __init__(self, recipe: Recipe) -> None:
        import bridgestan

        self.recipe = recipe
        options: dict[str, Any] = {"seed": _SEED, "warn": False, "capture_stan_prints": False}
        if isinstance(recipe.program, str):
            import stanli

            # A program can print while it is built. So first build an empty one, to turn printing off.
            _silence(stanli.bridgestan_model(mir=encoded(EMPTY), **options).lib_path)
            self.model = stanli.bridgestan_model(mir=recipe.program, data=recipe.data, **options)
        else:
            with tempfile.TemporaryDirectory(prefix="ububu-") as folder:
                (path := Path(folder, f"{hashlib.sha256(recipe.program).hexdigest()}.so")).write_bytes(
                    recipe.program
                )
                _silence(str(path))
                self.model = bridgestan.StanModel(path, recipe.data, **options)
        # PyDLL holds Python's global lock during a call. Regaining the lock can cost far more than the call.
        self.functions = ctypes.PyDLL(self.model.lib_path, handle=self.model.stanlib._handle)

    @classmethod
    def of(cls, tree: Node, data: str) -> "Library":
        """Build a model from a syntax tree and JSON data. Raises RuntimeError with stanli's message."""
        return cls(Recipe(encoded(tree), data))

    def log_densities(self, points: np.ndarray) -> np.ndarray:
        """The log density at each row of `points`, or NaN where Stan fails, as at a `reject`."""
        return Density(self, 1 + points.shape[1], False)(points)[0][:, 0]

    def __reduce__(self) -> tuple[Any, ...]:
        return Library, (self.recipe,)


def _silence(path: str) -> None:
    """Turn off Stan's `print`, which would otherwise write at every gradient evaluation.

    We set the print callback to C's `strnlen`, which takes the right arguments and has no side effect.
    """
    ctypes.CDLL(path).bs_set_print_callback(ctypes.CDLL(None).strnlen, None)


class _BatchedFunction:
    """Calls one of the C functions for each row of a batch. For speed, the C arguments are built once.

    Attributes:
        size: The number of values that the function gives for each row.
        solves: Whether the program calls a solver, such as an ODE integrator.
    """

    function: str

    def __init__(self, library: Library, size: int, solves: bool) -> None:
        self._library, self.size, self.solves = library, size, solves
        self._call: Callable[..., int] = library.functions[self.function]
        self._calls: list[tuple[Any, ...]] = []

    def __reduce__(self) -> tuple[Any, ...]:
        return type(self), (self._library, self.size, self.solves)

    def __call__(self, points: np.ndarray) -> tuple[np.ndarray, ModelCodeError | None]:
        """Returns the results, [rows, size], with NaN in rows where Stan failed; and the last error."""
        count = len(points)
        with _LOCK:
            if count > len(self._calls):
                self._make_room(*points.shape)
            self._points[:count] = points
            codes = list(starmap(self._call, self._calls[:count]))
            results = self._results[:count].copy()
            if not any(codes):
                return results, None
            failed = np.flatnonzero(codes).tolist()
            results[failed] = np.nan
            said = [self._take_message(row) for row in failed]
        return results, ModelCodeError(f"Stan could not evaluate the program: {said[-1]}")

    def _arguments(self, point: Any, results: np.ndarray) -> tuple[Any, ...]:
        """The C function's arguments, except the first (the model) and the last (the error message)."""
        raise NotImplementedError

    def _make_room(self, count: int, dimension: int) -> None:
        self._points, self._results = np.zeros((count, dimension)), np.zeros((count, self.size))
        self._messages = np.zeros((count, 1), np.uintp)
        model = ctypes.c_void_p(self._library.model.model)
        self._calls = [
            (model, *self._arguments(_address(point), results), _address(message))
            for point, results, message in zip(self._points, self._results, self._messages, strict=True)
        ]

    def _take_message(self, row: int) -> str:
        pointer = ctypes.c_void_p(int(self._messages[row, 0]))
        text = ctypes.string_at(pointer).decode(errors="replace") if pointer else "it gave no reason"
        self._library.functions.bs_free_error_msg(pointer)
        self._messages[row] = 0
        return plainly(text)


class Density(_BatchedFunction):
    """Gives the log density, then its gradient. Constant terms are dropped, and the Jacobian is included."""

    function = "bs_log_density_gradient"

    def _arguments(self, point: Any, results: np.ndarray) -> tuple[Any, ...]:
        return True, True, point, _address(results), _address(results[1:])


class Constrained(_BatchedFunction):
    """Gives the constrained parameters, then the transformed parameters."""

    function = "bs_param_constrain"

    def _arguments(self, point: Any, results: np.ndarray) -> tuple[Any, ...]:
        return True, False, point, _address(results), None


class Generated(Constrained):
    """Gives the constrained parameters, the transformed parameters, then the generated quantities.

    BridgeStan requires a random number generator here, even if the generated quantities are not random.
    """

    def _arguments(self, point: Any, results: np.ndarray) -> tuple[Any, ...]:
        self._generator = getattr(self, "_generator", None) or self._library.model.new_rng(_SEED)
        return True, True, point, _address(results), ctypes.c_void_p(self._generator.ptr)


def _address(array: np.ndarray) -> ctypes.c_void_p:
    return ctypes.c_void_p(array.ctypes.data)


def plainly(message: object) -> str:
    """An error message from stanli as a sentence, without the prefixes that name stanli's internal stages."""
    text = str(message).strip()
    for stage in ("stanli MIR check: ", "stanli compile: ", "stanli prepare_data: ", "stanli write_array: "):
        text = text.replace(stage, "")
    return text.rstrip(".") + "."
