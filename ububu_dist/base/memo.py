"""Remembering the result of a costly method."""

from collections.abc import Callable
from functools import wraps
from typing import TypeVar

Owner = TypeVar("Owner")
Value = TypeVar("Value")


def once(method: Callable[[Owner], Value]) -> Callable[[Owner], Value]:
    """Compute a method's result on the first call, and keep it. Unlike a property, a call shows the cost."""
    key = f"_result_of_{method.__name__}"

    @wraps(method)
    def remembered(self: Owner) -> Value:
        if key not in vars(self):
            vars(self)[key] = method(self)
        return vars(self)[key]

    return remembered
