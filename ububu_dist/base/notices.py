"""Warnings, as results carry them."""

from typing import NamedTuple

FALSE_ALARM = 1e-3  # the chance that a statistical check warns of a sound run


class Notice(NamedTuple):
    """A coded warning. The message ends with a remedy."""

    code: str
    message: str

    def __str__(self) -> str:
        return f"Warning [{self.code}]: {self.message}"
