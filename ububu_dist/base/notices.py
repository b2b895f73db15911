"""The warnings that results carry."""

from typing import NamedTuple

FALSE_ALARM = 1e-3  # the probability that a statistical check warns when nothing is wrong


class Notice(NamedTuple):
    """A warning, with a short code that identifies its kind. The message ends with a remedy."""

    code: str
    message: str

    def __str__(self) -> str:
        return f"Warning [{self.code}]: {self.message}"
