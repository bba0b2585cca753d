"""Warnings, and the wording that errors share."""

import functools
import inspect
import os
import warnings
from collections.abc import Callable, Collection, Iterable, Iterator, Mapping
from contextlib import contextmanager
from contextvars import ContextVar
from numbers import Real
from typing import Any, TypeVar, cast

import numpy as np

from bayesmix.support.hints import nearest

Function = TypeVar("Function", bound=Callable[..., Any])

Item = TypeVar("Item")
_PACKAGE = os.path.dirname(os.path.dirname(__file__)) + os.sep
_IS_SILENCED = ContextVar("is_silenced", default=False)


class BayesmixWarning(UserWarning):
    """Something in the data or the result needs the user's attention."""


class Broken(str):
    """A flag on a value that is meaningless, or unfair to its rivals, and so cannot win a comparison."""


class FitError(RuntimeError):
    """The model could not be fitted to these data."""


class NotAvailable(ValueError):
    """This kind of fit has no such criterion."""


def warn(message: str) -> None:
    """Warn at the user's own line, however deep in the package the cause was found."""
    if _IS_SILENCED.get():
        return
    frame = inspect.currentframe()
    level = 1
    while frame is not None and frame.f_code.co_filename.startswith(_PACKAGE):
        frame = frame.f_back
        level = level + 1
    warnings.warn(message, BayesmixWarning, stacklevel=level)


@contextmanager
def silenced() -> Iterator[None]:
    """Hold back our own warnings, in this thread alone. `warnings.catch_warnings` is not safe in threads."""
    token = _IS_SILENCED.set(True)
    try:
        yield
    finally:
        _IS_SILENCED.reset(token)


@contextmanager
def explained(what: str) -> Iterator[None]:
    """Turn a breakdown of the algebra into an error that says what usually causes one."""
    try:
        yield
    except (np.linalg.LinAlgError, ArithmeticError) as error:
        raise FitError(
            f"The {what} broke down ({error}). That happens when the model reproduces the response exactly, or when a "
            "parameter is at the edge of its range. Simplify the model."
        ) from error


def wherever(conditions: Mapping[Item, object]) -> tuple[Item, ...]:
    """The items, such as notes, whose conditions hold."""
    return tuple(item for item, holds in conditions.items() if holds)


def listing(values: Iterable[Any], most: int = 6) -> str:
    """Quote the first few values."""
    items = [repr(value.item() if isinstance(value, np.generic) else value) for value in values]
    rest = f" and {len(items) - most} more" if len(items) > most else ""
    return ", ".join(items[:most]) + rest


def unknown(kind: str, name: object, valid: Iterable[object]) -> str:
    """Describe a name that is not among the valid ones, with those that it probably stands for."""
    options = list(dict.fromkeys(map(str, valid)))
    meant = nearest(str(name), options, is_own_name=kind == "column")
    hint = f" Did you mean {' or '.join(map(repr, meant))}?" if meant else ""
    choices = f" Choose from {listing(options, most=15)}." if options else " There are none."
    return f"Unknown {kind} {name!r}.{hint}{choices}"


def check_choice(kind: str, name: object, valid: Collection[str]) -> None:
    """Raise unless ``name`` is one of ``valid``."""
    if not isinstance(name, str) or name not in valid:
        raise ValueError(unknown(kind, name, valid))


def check_keywords(given: Iterable[str], valid: Collection[str]) -> None:
    """Raise for the first keyword argument that is not one of ``valid``."""
    for keyword in given:
        if keyword not in valid:
            raise TypeError(unknown("keyword", keyword, valid))


def check_count(name: str, value: object, least: int = 1) -> None:
    """Raise unless ``value`` is a whole number of at least ``least``."""
    if isinstance(value, bool) or not isinstance(value, int | np.integer) or value < least:
        raise ValueError(f"{name} must be a whole number of at least {least}, not {value!r}.")


def check_number(
    name: str, value: Any, *, least: float = -np.inf, above: float = -np.inf, most: float = np.inf
) -> float:
    """Return ``value`` as a float, or raise unless it is a finite number within the limits."""
    is_number = isinstance(value, Real) and not isinstance(value, bool) and np.isfinite(float(value))
    if not (is_number and least <= value <= most and value > above):
        limits = {"at least": least, "above": above, "at most": most}
        wanted = " and ".join(f"{words} {limit:g}" for words, limit in limits.items() if np.isfinite(limit))
        raise ValueError(f"{name} must be a number that is {wanted or 'finite'}, not {value!r}.")
    return float(value)


def suggests_keywords(function: Function) -> Function:
    """Make a misspelt keyword name the nearest valid one, which Python does only from 3.13."""
    valid = [name for name in inspect.signature(function).parameters if name != "self"]

    @functools.wraps(function)
    def checked(*arguments: Any, **keywords: Any) -> Any:
        check_keywords(keywords, valid)
        return function(*arguments, **keywords)

    return cast(Function, checked)
