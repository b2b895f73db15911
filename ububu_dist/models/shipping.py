"""Carrying users' code to workers that cannot import it."""

import sys
from types import ModuleType
from typing import Any

import cloudpickle

from ububu_dist.errors import InputError
from ububu_dist.models.user_code import is_users


def users_modules() -> list[ModuleType]:
    """The imported modules that come from the user's own Python files."""
    files = {
        name: getattr(module, "__dict__", {}).get("__file__") for name, module in list(sys.modules.items())
    }
    return [
        sys.modules[name]
        for name, file in files.items()
        if isinstance(file, str)
        and file.endswith(".py")
        and sys.modules[name].__name__ == name
        and is_users(file)
    ]


def pickle_by_value(value: Any) -> bytes:
    """Pickle closures, notebook functions and the user's own modules whole, not as names to import."""
    registered = cloudpickle.list_registry_pickle_by_value()
    modules = [module for module in users_modules() if module.__name__ not in registered]
    for module in modules:
        cloudpickle.register_pickle_by_value(module)
    try:
        return cloudpickle.dumps(value)
    except Exception as error:
        raise InputError(
            f"The model cannot be sent to the workers: {error}. Keep open files, locks and connections out "
            "of its functions, or run it inline."
        ) from None
    finally:
        for module in modules:
            cloudpickle.unregister_pickle_by_value(module)
