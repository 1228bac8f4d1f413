"""Exceptions and warnings. Their messages come from Rust."""

import importlib
import inspect
import warnings
from typing import Any


class SaeError(Exception):
    """The base of every error of this package.

    Inside an expression, Polars raises its own `ComputeError` with the same words.
    """


class OptionError(SaeError, ValueError, TypeError):
    """An option is unknown, has an invalid value, or does not apply."""


class ColumnError(SaeError):
    """A column is absent, or has a type that cannot serve."""


class DataError(SaeError, ValueError):
    """A column holds values that cannot serve."""


class FileError(SaeError, OSError):
    """A file cannot be read or written, or does not hold what it should."""


class ModelError(SaeError):
    """The data are valid but do not determine the model or the adjustment."""


class ConvergenceError(SaeError):
    """An iteration did not reach its solution."""


class SaeWarning(UserWarning):
    """There is a result, and something about it that its user should know."""


def require_extra(module: str, extra: str) -> Any:
    """A module that comes with one of the package's extras."""
    try:
        return importlib.import_module(module)
    except ImportError as error:
        raise SaeError(
            f"this needs {module}; install polars-sae with its extra `{extra}`"
        ) from error


def warn(message: str) -> None:
    """Warn at the nearest line of the user's own code. Polars' threads have none."""
    frame, level = inspect.currentframe(), 1
    while frame and frame.f_back and _is_library(frame.f_globals.get("__name__", "")):
        frame, level = frame.f_back, level + 1
    warnings.warn(message, SaeWarning, stacklevel=level)


def _is_library(module: str) -> bool:
    return module.partition(".")[0] in ("polars", "polars_sae")
