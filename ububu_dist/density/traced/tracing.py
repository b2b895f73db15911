"""Reading and pruning the operations that JAX traces from a model."""

from collections.abc import Callable, Iterator
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax.extend.core import ClosedJaxpr, Jaxpr, jaxpr_as_fun, jaxprs_in_params
from jax.interpreters.partial_eval import dce_jaxpr

NATIVE = "ububu_native"
CALLBACKS = frozenset({"pure_callback", "io_callback"})
OPAQUE = CALLBACKS | {NATIVE, "while"}  # their cost cannot be counted, and they may fail or not end

# Takes an equation and the names of the calls and loops around it. Returns a function to replace it, or None.
Rule = Callable[[Any, tuple[str, ...]], Callable[..., Any] | None]


class Trace(NamedTuple):
    program: ClosedJaxpr
    results: Any  # the pytree structure of the function's results

    @classmethod
    def of(cls, function: Callable[..., Any], *arguments: Any) -> "Trace":
        """Trace `function(*arguments)`, and drop the operations that no result needs."""
        program, shapes = jax.make_jaxpr(function, return_shape=True)(*arguments)
        needed, _ = dce_jaxpr(program.jaxpr, [True] * len(program.out_avals), instantiate=True)
        return cls(ClosedJaxpr(needed, program.consts), jax.tree.structure(shapes))

    def __call__(self, *arguments: Any) -> Any:
        return jax.tree.unflatten(self.results, jaxpr_as_fun(self.program)(*jax.tree.leaves(arguments)))

    @property
    def operations(self) -> set[str]:
        return {equation.primitive.name for equation in equations(self.program.jaxpr)}

    @property
    def solves(self) -> bool:
        """Whether the function may run a solver. Any callback or `while` loop is assumed to."""
        return any(
            each.params["routine"].solves if each.primitive.name == NATIVE else each.primitive.name in OPAQUE
            for each in equations(self.program.jaxpr)
        )

    def calls_back_in(self, dtype: Any) -> bool:
        calls = (each for each in equations(self.program.jaxpr) if each.primitive.name in CALLBACKS)
        return any(variable.aval.dtype == dtype for each in calls for variable in each.outvars)

    def has_forward_mode(self) -> bool:
        """Whether JAX can differentiate the function in forward mode, in its first argument."""

        def slope(x: Any, *rest: Any) -> Any:
            return jax.jvp(lambda at: jaxpr_as_fun(self.program)(at, *rest), (x,), (x,))[1]

        try:
            # A custom_vjp is traced without complaint, to an operation that fails only when it is compiled.
            return "custom_lin" not in Trace.of(slope, *self.program.in_avals).operations
        except (TypeError, ValueError, NotImplementedError, RuntimeError):
            return False

    def rewritten(self, rule: Rule) -> "Trace":
        return self._replace(program=_rewritten(self.program, rule, ()))

    def where(self, keep: Callable[["Trace"], bool], otherwise: float) -> "Trace":
        """A copy that returns `otherwise` in place of each result whose own trace fails `keep`."""
        whole, kinds = jaxpr_as_fun(self.program), self.program.out_avals
        kept = [
            keep(Trace.of(lambda *flat, at=at: whole(*flat)[at], *self.program.in_avals))
            for at in range(len(kinds))
        ]

        def some(*flat: Any) -> list[Any]:
            pairs = zip(whole(*flat), kept, strict=True)
            return [value if wanted else jnp.full(value.shape, otherwise) for value, wanted in pairs]

        return Trace(Trace.of(some, *self.program.in_avals).program, self.results)


def equations(jaxpr: Any) -> Iterator[Any]:
    """Yield every equation of a jaxpr, including those inside loops, branches and calls."""
    for equation in jaxpr.eqns:
        yield equation
        for inner in jaxprs_in_params(equation.params):
            yield from equations(inner)


def _rewritten(value: Any, rule: Rule, within: tuple[str, ...]) -> Any:
    """Apply the rule throughout `value`, which is a jaxpr or a parameter of an equation."""
    if isinstance(value, Jaxpr):  # first, since from JAX 0.12 a closed one is the same class
        return value.replace(eqns=[_rewritten_equation(each, rule, within) for each in value.eqns])
    if isinstance(value, ClosedJaxpr):
        return value.replace(jaxpr=_rewritten(value.jaxpr, rule, within))
    if type(value) is tuple:
        return tuple(_rewritten(each, rule, within) for each in value)
    return value


def _rewritten_equation(equation: Any, rule: Rule, within: tuple[str, ...]) -> Any:
    inside = (*within, str(equation.params.get("name", equation.primitive.name)))
    params = {key: _rewritten(value, rule, inside) for key, value in equation.params.items()}
    equation = equation.replace(params=params)
    if (substitute := rule(equation, within)) is None:
        return equation
    single = substitute if isinstance(substitute, jax.custom_jvp) else jax.jit(substitute)  # one equation
    (call,) = jax.make_jaxpr(single)(*(variable.aval for variable in equation.invars)).eqns
    return call.replace(invars=equation.invars, outvars=equation.outvars)


def pruned(function: Callable[..., Any], *arguments: Any) -> Any:
    """Call `function(*arguments)` without its unused operations, which JAX may fail to differentiate."""
    return Trace.of(function, *arguments)(*arguments)
