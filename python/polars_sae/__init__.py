"""Small area estimation as Polars expressions and lazy-frame operations.

Lower-case functions are expressions, or take a frame first and stay lazy. Classes hold a fitted
model.
"""

from polars_sae._adjust import benchmark, rake
from polars_sae._errors import (
    ColumnError,
    ConvergenceError,
    DataError,
    ModelError,
    OptionError,
    SaeError,
    SaeWarning,
)
from polars_sae._fay_herriot import FayHerriot, fay_herriot
from polars_sae._moments import area_moments, merge_moments, moments
from polars_sae._native import __version__
from polars_sae._nested_error import NestedError, nested_error

__all__ = [
    "ColumnError",
    "ConvergenceError",
    "DataError",
    "FayHerriot",
    "ModelError",
    "NestedError",
    "OptionError",
    "SaeError",
    "SaeWarning",
    "__version__",
    "area_moments",
    "benchmark",
    "fay_herriot",
    "merge_moments",
    "moments",
    "nested_error",
    "rake",
]
