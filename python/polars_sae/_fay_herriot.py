"""The Fay-Herriot model, as an expression and as a class."""

from typing import Literal, TypeAlias

import polars as pl

from polars_sae import _native
from polars_sae._fit import Fit
from polars_sae._options import (
    Mse,
    Names,
    Nulls,
    UnusableVariance,
    known_options,
    name,
    names,
    optional_name,
    prediction,
    to_json,
)
from polars_sae._plugin import Inputs, IntoExpr, IntoExprs
from polars_sae._source import Frame, Source

Method: TypeAlias = Literal["reml", "ml", "fay_herriot", "prasad_rao"]


@known_options
def fay_herriot(
    y: IntoExpr,
    *,
    variance: IntoExpr,
    x: IntoExprs = (),
    area: IntoExprs = (),
    n: IntoExpr | None = None,
    method: Method = "reml",
    unusable_variance: UnusableVariance = "error",
    nulls: Nulls = "error",
    mse: Mse = "analytic",
    level: float = 0.95,
) -> pl.Expr:
    """Fit a Fay-Herriot model to rows that are areas, and give each its EBLUP.

    The options are those of `FayHerriot.fit` and `FayHerriot.predict`, and columns may be
    expressions. `area` is optional: with it, errors name areas and not rows, and a repeated area
    is found. Use `.over()` for one model in each group.

    Returns:
        A struct `fay_herriot` with the fields `estimate`, `mse`, `cv`, `lower`, `upper`, `n`,
        `sampled`, `synthetic` and `shrinkage`, in the order of the rows. A dropped row has nulls.
    """
    inputs = Inputs()
    model = {
        "y": inputs.one("y", y),
        "variance": inputs.one("variance", variance),
        "x": inputs.many("x", x),
        "area": inputs.many("area", area),
        "n": inputs.optional("n", n),
        "method": method,
        "unusable_variance": unusable_variance,
        "nulls": nulls,
    }
    options = {"model": model, "predict": prediction(mse, level=level)}
    return inputs.call("fay_herriot", options).alias("fay_herriot")


class FayHerriot(Fit[_native.FayHerriot]):
    """The area-level model: direct estimates with known variances, regressed on covariates."""

    __slots__ = ()

    @classmethod
    @known_options
    def fit(
        cls,
        data: Frame,
        *,
        y: str,
        variance: str,
        area: Names,
        x: Names = (),
        n: str | None = None,
        method: Method = "reml",
        unusable_variance: UnusableVariance = "error",
        nulls: Nulls = "error",
    ) -> "FayHerriot":
        """Fit the model.

        Args:
            data: A row for each area, sampled or not.
            y: The direct estimates. A null marks an unsampled area.
            variance: Their sampling variances, not their standard errors.
            area: The key column, or several.
            x: The covariates. Text is dummy-coded, and an intercept is always added.
            n: The numbers of sampled units, which are only copied to the result.
            method: How the area variance is estimated: by REML, by maximum likelihood, or by the
                moment method of Fay and Herriot or of Prasad and Rao.
            unusable_variance: What happens to a direct estimate whose variance is zero or null.
                "unsampled" ignores the estimate, and "exact" takes it for the true value.
            nulls: "drop" leaves out rows that lack a key or a covariate, or whose `y` is NaN.
        """
        options = {
            "y": name("y", y),
            "variance": name("variance", variance),
            "x": names("x", x),
            "area": names("area", area),
            "n": optional_name("n", n),
            "method": method,
            "unusable_variance": unusable_variance,
            "nulls": nulls,
        }
        return cls(_native.FayHerriot(Source(data), to_json(options)))

    @known_options
    def predict(self, *, mse: Mse = "analytic", level: float = 0.95) -> pl.DataFrame:
        """The EBLUP of every area in the data.

        Args:
            mse: "analytic" is the second-order formula of the fitting method. None skips it.
            level: The coverage of the intervals.

        Returns:
            The keys, `estimate`, `mse`, `cv`, `lower`, `upper`, `n`, `sampled`, `direct`,
            `synthetic` and `shrinkage`, sorted by key.
        """
        return self._native.predict(to_json(prediction(mse, level=level)))
