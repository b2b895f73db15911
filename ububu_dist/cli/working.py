"""The state of this process while a command runs a model."""

import gc
import os
import sys
from collections.abc import Iterator
from contextlib import contextmanager, redirect_stdout

from ububu_dist.report.voice import Voice
from ububu_dist.runtime.environment import configure_command
from ububu_dist.runtime.signals import Interrupts


@contextmanager
def working(inline: bool) -> Iterator[Voice]:
    with _stdout_to_stderr(), Interrupts():
        with _never_collected():
            configure_command(inline)  # imports JAX
        yield Voice(logs=True)


@contextmanager
def _never_collected() -> Iterator[None]:
    """Exempt objects made in the block from garbage collection. Scanning modules only slows a short run."""
    gc.disable()
    try:
        yield
    finally:
        gc.freeze()
        gc.enable()


@contextmanager
def _stdout_to_stderr() -> Iterator[None]:
    """Send stdout to stderr, so that what a model or a library prints does not mix with the results."""
    sys.stdout.flush()
    saved = os.dup(1)
    os.dup2(2, 1)
    try:
        with redirect_stdout(sys.stderr):
            yield
    finally:
        sys.stdout.flush()
        os.dup2(saved, 1)
        os.close(saved)
