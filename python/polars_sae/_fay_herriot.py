"""The Fay-Herriot model, as an expression and as a class."""

from collections.abc import Mapping
from typing import Literal, TypeAlias, TypeVar

import polars as pl

from polars_sae._errors import OptionError
from polars_sae._options import (
    Names,
    Nulls,
    UnusableVariance,
    known_options,
    name,
    names,
    optional_name,
    prediction,
)
from polars_sae._plugin import Inputs, IntoExpr, IntoExprs
from polars_sae._predict import AreaFit, Interval, ModelMse
from polars_sae._source import Frame

Method: TypeAlias = Literal[
    "reml",
    "ml",
    "fay_herriot",
    "prasad_rao",
    "adjusted_reml",
    "yoshimori_lahiri",
    "sinha_rao",
    "observed_best",
]
Transform: TypeAlias = Literal["none", "log", "logit", "arcsine"] | None

Column = TypeVar("Column")


def _errors(x_mse: Mapping[str, Column] | None) -> list[tuple[str, Column]]:
    if not isinstance(x_mse, Mapping | None):
        raise OptionError('option `x_mse`: takes a mapping such as {"x1": "x1_mse"}')
    return [(name("x_mse", covariate), mse) for covariate, mse in (x_mse or {}).items()]


@known_options
def fay_herriot(
    y: IntoExpr,
    *,
    variance: IntoExpr | None = None,
    x: IntoExprs = (),
    area: IntoExprs = (),
    n: IntoExpr | None = None,
    transform: Transform = None,
    effective_n: IntoExpr | None = None,
    variance_df: IntoExpr | None = None,
    x_mse: Mapping[str, IntoExpr] | None = None,
    method: Method = "reml",
    limit: float | None = None,
    huber: float | None = None,
    self_benchmark: IntoExpr | None = None,
    unusable_variance: UnusableVariance = "error",
    nulls: Nulls = "error",
    mse: ModelMse = "auto",
    interval: Interval = "standard",
    replicates: int = 200,
    seed: int = 0,
    level: float = 0.95,
) -> pl.Expr:
    """Fit a Fay-Herriot model to rows that are areas, and give each its EBLUP.

    The options are those of `FayHerriot.fit` and `FayHerriot.predict`, and columns may be
    expressions. `area` is optional: with it, errors name areas and not rows, and a repeated area
    is found. Use `.over()` for one model in each group.

    Returns:
        A struct `fay_herriot` with the fields `estimate`, `mse`, `cv`, `lower`, `upper`, `n`,
        `sampled`, `synthetic`, `shrinkage` and `mse_fallback`, in the order of the rows. A dropped
        row has nulls.
    """
    inputs = Inputs()
    model = {
        "y": inputs.one("y", y),
        "variance": inputs.optional("variance", variance),
        "x": inputs.many("x", x),
        "area": inputs.many("area", area),
        "n": inputs.optional("n", n),
        "transform": "none" if transform is None else transform,
        "effective_n": inputs.optional("effective_n", effective_n),
        "variance_df": inputs.optional("variance_df", variance_df),
        "x_mse": {covariate: inputs.one("x_mse", column) for covariate, column in _errors(x_mse)},
        "method": method,
        "limit": limit,
        "huber": huber,
        "self_benchmark": inputs.optional("self_benchmark", self_benchmark),
        "unusable_variance": unusable_variance,
        "nulls": nulls,
    }
    predict = prediction(mse, interval=interval, replicates=replicates, seed=seed, level=level)
    return inputs.call("fay_herriot", {"model": model, "predict": predict}).alias("fay_herriot")


class FayHerriot(AreaFit):
    """The area-level model: direct estimates with known variances, regressed on covariates."""

    __slots__ = ()

    @classmethod
    @known_options
    def fit(
        cls,
        data: Frame,
        *,
        y: str,
        area: Names,
        variance: str | None = None,
        x: Names = (),
        n: str | None = None,
        transform: Transform = None,
        effective_n: str | None = None,
        variance_df: str | None = None,
        x_mse: Mapping[str, str] | None = None,
        method: Method = "reml",
        limit: float | None = None,
        huber: float | None = None,
        self_benchmark: str | None = None,
        unusable_variance: UnusableVariance = "error",
        nulls: Nulls = "error",
    ) -> "FayHerriot":
        """Fit the model.

        Args:
            data: A row for each area, sampled or not.
            y: The direct estimates. A null marks an unsampled area.
            area: The key column, or several.
            variance: Their sampling variances on their own scale, not their standard errors.
            x: The covariates. Text is dummy-coded, and an intercept is always added.
            n: The numbers of sampled units, which are only copied to the result.
            transform: The scale of the model. Results are on that of `y`.
            effective_n: The effective sample sizes, in place of `variance` under "arcsine".
            variance_df: The degrees of freedom of the variances, if their own error is to count.
            x_mse: Covariates that are estimates themselves, each with the column of its MSE.
            method: How the parameters are estimated. "adjusted_reml" and "yoshimori_lahiri" never
                give a variance of zero, "sinha_rao" resists outliers, and "observed_best" a wrong
                regression.
            limit: How many standard errors an estimate may be from the direct one.
            huber: The bound on a standardised residual: that of "sinha_rao", 1.345 unless given,
                and under any other method that of the predictor of Ghosh, Maiti and Roy.
            self_benchmark: Weights under which the sampled areas' estimates are to have the mean
                of their direct ones.
            unusable_variance: What happens to a direct estimate whose variance is zero or null.
                "unsampled" ignores the estimate, and "exact" takes it for the true value.
            nulls: "drop" leaves out rows that lack a key or a covariate, or whose `y` is NaN.
        """
        options = {
            "y": name("y", y),
            "variance": optional_name("variance", variance),
            "x": names("x", x),
            "area": names("area", area),
            "n": optional_name("n", n),
            "transform": "none" if transform is None else transform,
            "effective_n": optional_name("effective_n", effective_n),
            "variance_df": optional_name("variance_df", variance_df),
            "x_mse": {covariate: name("x_mse", column) for covariate, column in _errors(x_mse)},
            "method": method,
            "limit": limit,
            "huber": huber,
            "self_benchmark": optional_name("self_benchmark", self_benchmark),
            "unusable_variance": unusable_variance,
            "nulls": nulls,
        }
        return cls._fit(data, options)
