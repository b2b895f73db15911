"""Pickling the user's code for workers that cannot import it."""

import io
import sys
from types import ModuleType
from typing import Any

import cloudpickle
import jax

from ububu_dist.density.user_code import is_users
from ububu_dist.errors import InputError


def users_modules() -> list[ModuleType]:
    """The imported modules that come from the user's own Python files."""
    return [
        module
        for name, module in sys.modules.copy().items()  # another thread may be importing
        if isinstance(file := getattr(module, "__dict__", {}).get("__file__"), str)
        and file.endswith(".py")
        and module.__name__ == name
        and is_users(file)
    ]


class _Pickler(cloudpickle.Pickler):
    def reducer_override(self, value: Any) -> Any:
        if type(value) in (jax.custom_vjp, jax.custom_jvp):  # their __new__ needs an argument
            return object.__new__, (type(value),), vars(value)
        return super().reducer_override(value)


def pickle_by_value(value: Any) -> bytes:
    """Pickle `value` with the code of closures and of the user's modules, not just their names."""
    registered = cloudpickle.list_registry_pickle_by_value()
    modules = [module for module in users_modules() if module.__name__ not in registered]
    for module in modules:
        cloudpickle.register_pickle_by_value(module)
    try:
        _Pickler(stream := io.BytesIO()).dump(value)
        return stream.getvalue()
    except Exception as error:
        raise InputError(
            f"The model cannot be sent to the workers: {error}. Keep open files, locks and connections out "
            "of its functions, or run it inline."
        ) from None
    finally:
        for module in modules:
            cloudpickle.unregister_pickle_by_value(module)
