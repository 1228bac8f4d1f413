"""The nested-error model, as an expression and as a class."""

import os
from collections.abc import Iterable
from typing import Literal, TypeAlias

import polars as pl

from polars_sae import _native
from polars_sae._errors import OptionError
from polars_sae._indicators import (
    USUAL,
    Expressions,
    Indicator,
    Levels,
    PovertyLine,
    levels,
)
from polars_sae._moments import unit_columns
from polars_sae._options import (
    Names,
    Nulls,
    Quantity,
    known_options,
    names,
    one_or_several,
    optional_name,
    path_option,
    prediction,
    to_json,
)
from polars_sae._plugin import Inputs, IntoExpr, IntoExprs
from polars_sae._predict import (
    Interval,
    ModelMse,
    UnitFit,
)
from polars_sae._source import Frame, Source, optional

Method: TypeAlias = Literal["reml", "ml", "henderson"]
Transform: TypeAlias = Literal["none", "log", "log_shift", "box_cox", "dual"] | None


@known_options
def nested_error(
    moments: IntoExpr,
    *,
    means: IntoExprs = (),
    size: IntoExpr | None = None,
    area: IntoExprs = (),
    method: Method = "reml",
    quantity: Quantity = "mean",
    nulls: Nulls = "error",
    mse: ModelMse = "auto",
    interval: Interval = "standard",
    replicates: int = 200,
    seed: int = 0,
    level: float = 0.95,
) -> pl.Expr:
    """Fit a nested-error model to rows that hold areas' moments, and give each its EBLUP.

    The other options are those of `NestedError.fit` and `NestedError.predict`.

    Args:
        moments: The struct from `area_moments` or `moments`. A null marks an unsampled area.
        means: The population mean of each term, under the term's name, in any order.
        size: The number of units in each area. Without it the estimate is the model mean.
        area: Optional keys. With them, messages name areas and a repeated area is found.

    Returns:
        A struct `nested_error` with the fields `estimate`, `mse`, `cv`, `lower`, `upper`, `n`,
        `sampled`, `direct`, `synthetic`, `shrinkage` and `mse_fallback`, in the order of the rows.
    """
    inputs = Inputs()
    model = {
        "moments": inputs.one("moments", moments),
        "means": inputs.many("means", means),
        "area": inputs.many("area", area),
        "method": method,
    }
    size = inputs.optional("size", size)
    predict = prediction(mse, interval=interval, replicates=replicates, seed=seed, level=level)
    predict |= {"size": size, "quantity": quantity, "nulls": nulls}
    return inputs.call("nested_error", {"model": model, "predict": predict}).alias("nested_error")


class NestedError(UnitFit):
    """The unit-level model of Battese, Harter and Fuller: a regression with area effects."""

    __slots__ = ()

    @classmethod
    @known_options
    def fit(
        cls,
        data: Frame,
        *,
        y: str,
        area: Names,
        x: Names = (),
        subarea: Names = (),
        unit: Names = (),
        random_slopes: Names = (),
        spline: str | None = None,
        knots: int | None = None,
        weight: str | None = None,
        transform: Transform = None,
        shift: float = 0.0,
        variance_scale: str | None = None,
        variance_x: Names = (),
        method: Method = "reml",
        nulls: Nulls = "error",
    ) -> "NestedError":
        """Fit the model in one pass over the rows.

        They need not fit in memory, unless there is a `unit`, `weight`, `transform`,
        `variance_x`, `random_slopes` or `spline`. Such a fit keeps them.

        Args:
            data: A row for each sampled unit.
            y: The response.
            area: The key column, or several.
            x: The covariates. Text is dummy-coded, and an intercept is always added.
            subarea: The keys of subareas within an area, which then have effects of their own.
            unit: The keys by which a sampled unit is found in its area and subarea of a census.
            random_slopes: Those of `x` whose slopes differ at random between areas.
            spline: One of `x`, whose effect is a penalised spline.
            knots: The most that it has, 20 unless given.
            weight: The survey weights, for the pseudo-EBLUP of You and Rao.
            transform: What is taken to be normal, if not `y` itself. REML chooses the shift of
                "log_shift", and the `lambda` of "box_cox" and "dual".
            shift: What is added to `y` before "log", "box_cox" or "dual".
            variance_scale: A positive column to which a unit's error variance is proportional.
            variance_x: The covariates of a model for that variance, the alpha model.
            method: How the variances are estimated: by REML, by maximum likelihood, or by
                Henderson's method III.
            nulls: "drop" leaves out rows with a null or NaN in one of these columns.
        """
        options = unit_columns(y, x, area, variance_scale) | {
            "subarea": names("subarea", subarea),
            "unit": names("unit", unit),
            "random_slopes": names("random_slopes", random_slopes),
            "spline": optional_name("spline", spline),
            "knots": knots,
            "weight": optional_name("weight", weight),
            "transform": "none" if transform is None else transform,
            "shift": shift,
            "variance_x": names("variance_x", variance_x),
            "method": method,
            "nulls": nulls,
        }
        return cls._fit(data, options)

    @known_options
    def save(self, path: str | os.PathLike[str], *, rows: bool = True) -> None:
        """Write the fit to a file, which `load` reads.

        Args:
            path: The file. An earlier one stays whole if this fails.
            rows: Whether it holds the respondents' rows, if the fit does. Without them it has each
                area's moments, which do not serve a jackknife or the wild bootstrap.
        """
        if not isinstance(rows, bool):
            raise OptionError(f"option `rows`: takes true or false, not {rows!r}")
        _native.write(path_option(path), self._native.to_bytes(rows))

    @known_options
    def indicators(
        self,
        *,
        census: Frame,
        indicators: Indicator | Iterable[Indicator] = USUAL,
        poverty_line: PovertyLine | Iterable[PovertyLine] | None = None,
        by: Levels | None = None,
        census_weight: str | None = None,
        method: Literal["census_eb", "linked_eb", "ell"] | None = None,
        benchmark: Names | None = None,
        survey: Frame | None = None,
        survey_weight: str | None = None,
        nulls: Nulls = "error",
        mse: Literal["auto", "bootstrap", "wild"] | None = "auto",
        replicates: int = 200,
        simulations: int = 50,
        seed: int = 0,
        level: float = 0.95,
    ) -> pl.DataFrame:
        """Empirical best estimates of poverty and inequality over a census.

        Args:
            census: A row for each unit, with its keys and covariates. It is streamed.
            indicators: Any of "mean", "total", "headcount", "poverty_gap" and "poverty_severity",
                which are exact, and of "median", "quantile[0.1]", "gini", "quintile_share" and
                "entropy[1]", which are simulated. So is an aggregation of your own, of `y` and
                any columns of the census, such as `pl.col("income").std().alias("spread")`.
            poverty_line: A number, a column of the census, `{"share_of_median": 0.6}`, or a list.
            by: The keys to report by, in place of the fit's areas. A list of lists is several
                levels, and `[]` is the whole census.
            census_weight: How many each row counts for, such as the members of a household.
            method: Census EB, or the linked EB if the fit has a `unit` key, unless given.
            benchmark: The keys of regions whose estimates must agree with the direct ones of
                `survey`.
            survey: The rows of the fit again, with the columns that a `benchmark` or a share of
                the median needs.
            survey_weight: The weights of its direct estimates and its median, if not the fit's.
                They are multiplied by its own `census_weight` column.
            nulls: "drop" leaves out incomplete rows of the census, with a warning.
            mse: The parametric "bootstrap", or a "wild" one for errors that are not normal. None
                skips it.
            replicates: Of the bootstrap.
            simulations: The populations over which a simulated indicator is averaged.
            seed: Of the random numbers.
            level: The coverage of the intervals.

        Returns:
            The keys, `indicator`, `estimate`, `mse`, `cv`, `lower`, `upper`, `n`, `sampled`,
            `poverty_line` and `size`, sorted by level and key.
        """
        own = Expressions(one_or_several(indicators), self.options["y"])
        options = prediction(
            mse,
            indicators=own.options,
            poverty_line=one_or_several(poverty_line),
            by=levels(by),
            census_weight=optional_name("census_weight", census_weight),
            method=method,
            benchmark=None if benchmark is None else names("benchmark", benchmark),
            survey_weight=optional_name("survey_weight", survey_weight),
            nulls=nulls,
            replicates=replicates,
            simulations=simulations,
            seed=seed,
            level=level,
        )
        rows = optional(survey, "survey")
        return self._native.indicators(
            Source(census, "census"), rows, to_json(options), (own, own.columns)
        )
