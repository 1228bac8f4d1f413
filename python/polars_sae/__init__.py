"""Small area estimation as Polars expressions and lazy-frame operations.

Lower-case functions are expressions, or take a frame first and stay lazy. Classes hold a survey
or a fitted model.
"""

from polars_sae import bayes, plot
from polars_sae._adjust import benchmark, rake, spree
from polars_sae._checks import Diagnostics, DirectComparison, compare_direct, reliability
from polars_sae._correlated import MultivariateFayHerriot, RaoYu, SpatialFayHerriot, neighbors
from polars_sae._counts import BetaBinomial, PoissonGamma
from polars_sae._demographic import components, population_regression, vital_rates
from polars_sae._errors import (
    ColumnError,
    ConvergenceError,
    DataError,
    FileError,
    ModelError,
    OptionError,
    SaeError,
    SaeWarning,
)
from polars_sae._family import (
    InformativeNestedError,
    LogisticMixed,
    ModelBasedDirect,
    MQuantile,
    MultivariateNestedError,
    PoissonMixed,
    RobustNestedError,
    TwoPart,
)
from polars_sae._fay_herriot import FayHerriot, fay_herriot
from polars_sae._fit import Fit, compare, load
from polars_sae._moments import area_moments, merge_moments, moments
from polars_sae._native import __version__
from polars_sae._nested_error import NestedError, nested_error
from polars_sae._scan import scan
from polars_sae._selection import evaluate, select_covariates
from polars_sae._survey import Survey
from polars_sae._traditional import composite, james_stein, smooth_variance

__all__ = [
    "BetaBinomial",
    "ColumnError",
    "ConvergenceError",
    "DataError",
    "Diagnostics",
    "DirectComparison",
    "FayHerriot",
    "FileError",
    "Fit",
    "InformativeNestedError",
    "LogisticMixed",
    "MQuantile",
    "ModelBasedDirect",
    "ModelError",
    "MultivariateFayHerriot",
    "MultivariateNestedError",
    "NestedError",
    "OptionError",
    "PoissonGamma",
    "PoissonMixed",
    "RaoYu",
    "RobustNestedError",
    "SaeError",
    "SaeWarning",
    "SpatialFayHerriot",
    "Survey",
    "TwoPart",
    "__version__",
    "area_moments",
    "bayes",
    "benchmark",
    "compare",
    "compare_direct",
    "components",
    "composite",
    "evaluate",
    "fay_herriot",
    "james_stein",
    "load",
    "merge_moments",
    "moments",
    "neighbors",
    "nested_error",
    "plot",
    "population_regression",
    "rake",
    "reliability",
    "scan",
    "select_covariates",
    "smooth_variance",
    "spree",
    "vital_rates",
]
