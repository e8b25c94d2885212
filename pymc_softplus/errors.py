"""The error and warning types, and the checks and wording that all layers share."""

import difflib
import inspect
import math
import numbers
import os
import warnings
from collections.abc import Collection, Iterable, Iterator
from concurrent.futures import Executor
from contextlib import contextmanager
from contextvars import ContextVar
from typing import TypeGuard

import numpy as np


class DataError(ValueError):
    """The table, or a saved file, cannot be used as it is."""


class SpecificationError(ValueError):
    """A formula, link, prior or other argument is not valid."""


class ConvergenceWarning(UserWarning):
    """The draws may not represent the posterior."""


class PriorWarning(UserWarning):
    """A default prior conflicts with the data, and moves the answer."""


class ModelWarning(UserWarning):
    """The data do not follow the model closely enough for its intervals to hold."""


Notice = tuple[str, type[Warning]]
_held: ContextVar[list[Notice] | None] = ContextVar("held_notices", default=None)


def warn(message: str, category: type[Warning] = UserWarning) -> None:
    """Warn at the first caller outside this package."""
    held = _held.get()
    if held is not None:
        held.append((message, category))
        return
    package = os.path.dirname(__file__) + os.sep
    frame = inspect.currentframe()
    level = 1
    while frame and frame.f_back and frame.f_code.co_filename.startswith(package):
        frame = frame.f_back
        level = level + 1
    warnings.warn(message, category, stacklevel=level)


@contextmanager
def hold_warnings() -> Iterator[list[Notice]]:
    """Collect this package's warnings. Unlike ``catch_warnings``, this is thread-safe."""
    held: list[Notice] = []
    token = _held.set(held)
    try:
        yield held
    finally:
        _held.reset(token)


def listing(values: Iterable[object], most: int = 12) -> str:
    """Quote the first few values."""
    values = list(values)
    shown = ", ".join(repr(value)[:80] for value in values[:most])
    return shown + (f" and {len(values) - most} more" if len(values) > most else "")


def suggest(name: object, known: Iterable[object], similarity: float = 0.6) -> str:
    """Point to the nearest right name, and list the right names."""
    known = list(known)
    folded = {str(each).casefold().strip(): each for each in known}
    nearest = difflib.get_close_matches(str(name).casefold().strip(), folded, 1, similarity)
    hint = f"Did you mean {folded[nearest[0]]!r}? " if nearest else ""
    return hint + (f"Choose from {listing(known)}." if known else "There is none to choose from.")


def check_choice(what: str, value: object, known: Collection[str]) -> None:
    """Refuse a name that is not among the known ones."""
    if not isinstance(value, str) or value not in known:
        raise SpecificationError(f"unknown {what} {value!r}. {suggest(value, known)}")


def is_number(value: object) -> TypeGuard[float]:
    """Tell whether a value is one finite real number."""
    return isinstance(value, numbers.Real) and not isinstance(value, bool) and math.isfinite(value)


def check_fraction(name: str, value: object) -> None:
    """Refuse anything but a number strictly between 0 and 1."""
    if not (is_number(value) and 0 < value < 1):
        raise SpecificationError(
            f"{name} must be a number strictly between 0 and 1, but is {value!r}. "
            "Write 95% as 0.95."
        )


def check_whole(name: str, value: object, least: int) -> None:
    """Refuse anything but a whole number of at least ``least``."""
    if not (is_number(value) and isinstance(value, numbers.Integral) and int(value) >= least):
        raise SpecificationError(
            f"{name} must be a whole number of at least {least}, but is {value!r}."
        )


def generator(random_seed: object) -> np.random.Generator:
    """Accept None, a whole number, or one of NumPy's seed or generator objects."""
    try:
        return np.random.default_rng(random_seed)  # type: ignore[arg-type]
    except (TypeError, ValueError):
        raise SpecificationError(
            "random_seed must be None, a whole number that is not negative, or a NumPy "
            f"generator, but is {random_seed!r}."
        ) from None


def check_executor(executor: object) -> None:
    """Refuse anything but None or an executor."""
    if executor is not None and not isinstance(executor, Executor):
        raise SpecificationError(
            f"executor must be a concurrent.futures.Executor, but is a {type(executor).__name__}. "
            "For Dask, pass client.get_executor()."
        )
