"""A sample with its design, and the estimates that rest on the design alone."""

import copy
import json
import numbers
from collections.abc import Iterable, Mapping
from typing import Any, Literal, TypeAlias

import polars as pl

from polars_sae import _native
from polars_sae._errors import OptionError
from polars_sae._options import (
    Mse,
    Names,
    Nulls,
    Quantity,
    known_options,
    name,
    names,
    one_or_several,
    optional_name,
    prediction,
    to_json,
)
from polars_sae._source import Frame, Source, population

Totals: TypeAlias = Mapping[str, float | Mapping[Any, float]]
Model: TypeAlias = Literal["linear", "ratio", "post_stratified", "logistic"]


class Survey:
    """A sample and how it was drawn. It cannot be changed, and each estimate reads the data anew.

    Direct estimates have a row for each domain of `by`, sorted by key, with `estimate`, `mse` (the
    design variance), `cv`, `lower`, `upper`, `n`, `sampled`, `df`, `design_effect`, `effective_n`,
    `estimated_size` and `dropped`. Several `y` are read in one pass, and add the key `response`.
    `mse=None` skips the variance, and `level` is the coverage of the intervals.

    Args:
        data: A row for each sampled unit.
        weight: The sampling weights. Without them every row has the weight 1.
        strata: The column, or columns, of the first-stage stratum.
        cluster: A column for each stage. Codes may repeat between strata.
        fpc: A column for each stage: the number of units that there were to draw from or, if no
            value exceeds 1, the share drawn. A stage without one is taken as with replacement.
        single_cluster: For a stratum with one cluster. It adds no variance under "certainty", is
            compared with the mean of all clusters under "adjust", and adds as much as the average
            stratum under "average".
        replicates: In place of all the above but `weight`: columns of complete replicate weights.
        replicate_method: How those were made. "sdr" is successive differences, as in the ACS.
        replicate_scale: The factor on each replicate's squared deviation, or one for all, in place
            of the method's. "jkn" needs it.
        rho: Fay's factor, which "fay" needs.
        nulls: "drop" leaves incomplete rows out of the estimates, and their clusters in the design.
    """

    __slots__ = ("_native", "_options")

    @known_options
    def __init__(
        self,
        data: Frame,
        *,
        weight: str | None = None,
        strata: Names = (),
        cluster: Names = (),
        fpc: Names = (),
        single_cluster: Literal["error", "certainty", "adjust", "average"] = "error",
        replicates: Names = (),
        replicate_method: Literal["jk1", "jkn", "brr", "fay", "bootstrap", "sdr"] | None = None,
        replicate_scale: float | Iterable[float] = (),
        rho: float | None = None,
        nulls: Nulls = "error",
    ) -> None:
        options = {
            "weight": optional_name("weight", weight),
            "strata": names("strata", strata),
            "cluster": names("cluster", cluster),
            "fpc": names("fpc", fpc),
            "single_cluster": single_cluster,
            "replicates": names("replicates", replicates),
            "replicate_method": replicate_method,
            "replicate_scale": one_or_several(replicate_scale),
            "rho": rho,
            "nulls": nulls,
        }
        self._options = to_json(options)
        self._native = _native.Survey(Source(data, reread=True), self._options)

    @property
    def options(self) -> dict[str, Any]:
        """The arguments after the data, defaults included."""
        return dict(json.loads(self._options))

    def __repr__(self) -> str:
        return self._native.describe()

    @known_options
    def mean(
        self,
        y: Names,
        *,
        by: Names = (),
        size: str | None = None,
        mse: Mse = "auto",
        level: float = 0.95,
    ) -> pl.DataFrame:
        """Weighted means. That of a column of zeros and ones gets the interval of a proportion.

        `size` is a column that repeats each domain's known size. The total is then divided by that,
        and not by the sum of the weights.
        """
        return self._direct("mean", y, by, mse, level, size=optional_name("size", size))

    @known_options
    def total(
        self, y: Names, *, by: Names = (), mse: Mse = "auto", level: float = 0.95
    ) -> pl.DataFrame:
        """Horvitz-Thompson totals."""
        return self._direct("total", y, by, mse, level)

    @known_options
    def ratio(
        self,
        numerator: Names,
        denominator: str,
        *,
        by: Names = (),
        mse: Mse = "auto",
        level: float = 0.95,
    ) -> pl.DataFrame:
        """Ratios of two totals."""
        denominator = name("denominator", denominator)
        return self._direct("ratio", numerator, by, mse, level, denominator=denominator)

    @known_options
    def proportion(
        self, y: Names, *, by: Names = (), mse: Mse = "auto", level: float = 0.95
    ) -> pl.DataFrame:
        """The share of each value of a column, under the further key `category`, which is text."""
        return self._direct("proportion", y, by, mse, level)

    @known_options
    def quantile(
        self,
        y: Names,
        q: float | Iterable[float],
        *,
        by: Names = (),
        mse: Mse = "auto",
        level: float = 0.95,
    ) -> pl.DataFrame:
        """The least value at which the weighted distribution reaches `q`, with Woodruff's interval.

        Several `q` add a key of that name. The columns are held in memory.
        """
        return self._direct("quantile", y, by, mse, level, q=one_or_several(q))

    def _direct(
        self, kind: str, y: Names, by: Names, mse: Mse, level: float, **others: object
    ) -> pl.DataFrame:
        options = prediction(mse, level=level, y=names("y", y), by=names("by", by), **others)
        return self._native.direct(json.dumps(kind), to_json(options))

    @known_options
    def calibrate(
        self,
        totals: Totals | Frame,
        *,
        by: Names = (),
        size: str | None = None,
        method: Literal["linear", "raking", "logit"] = "linear",
        bounds: tuple[float, float] | None = None,
        instruments: Mapping[str, str] | None = None,
    ) -> "Survey":
        """The survey with weights that meet known totals, and with variances that allow for that.

        The counts of one column's levels give post-stratification, whatever the method.

        Args:
            totals: A mapping from a numeric column to its total, and from a categorical one to the
                count of each level. Or a frame whose columns are named by term, such as `income`
                and `sex[female]`.
            by: The keys of groups that are calibrated apart. `totals` then has a row for each.
            size: The entry of `totals` that is the number of units.
            method: The factors on the weights are linear, and may be negative; or multiplicative
                ("raking"); or within `bounds` ("logit").
            bounds: The least and the greatest factor, on either side of 1.
            instruments: For some numeric columns of `totals`, the column on which the factors are
                to depend in their place.
        """
        options = {
            "by": names("by", by),
            "size": optional_name("size", size),
            "method": method,
            "bounds": None if bounds is None else one_or_several(bounds),
            "instruments": {} if instruments is None else instruments,
        }
        frame = _as_frame(totals) if isinstance(totals, Mapping) else totals
        calibrated = copy.copy(self)
        calibrated._native = self._native.calibrate(Source(frame, "totals"), to_json(options))
        return calibrated

    @known_options
    @known_options
    def compare_covariates(self, x: Names, *, census: Frame) -> pl.DataFrame:
        """Test whether each covariate's weighted mean, or each level's share, is the census's.

        Returns:
            A row for each `term`: `survey`, `std_error`, `census`, the `standardised_difference` in
            the census's standard deviations, the t `statistic` and its `p_value`.
        """
        return self._native.compare_covariates(names("x", x), Source(census, "census"))

    def weights(self, keep: Names = ()) -> pl.DataFrame:
        """For each row the columns `keep`, its `weight` and any replicates, after calibration."""
        return self._native.weights(names("keep", keep))

    @known_options
    def synthetic(
        self,
        y: str,
        *,
        x: Names = (),
        by: Names = (),
        model: Model = "linear",
        means: Frame | None = None,
        size: str | None = None,
        census: Frame | None = None,
        quantity: Quantity = "mean",
        nulls: Nulls = "error",
        mse: Mse = "auto",
        level: float = 0.95,
    ) -> pl.DataFrame:
        """A weighted regression on the whole sample, averaged over each domain of the population.

        The population and the options after it are as in `NestedError.predict`.

        Args:
            y: The response.
            x: The covariates. With none, every domain gets the overall mean.
            by: The keys of the domains.
            model: "ratio" takes one numeric covariate and no intercept, and "post_stratified" one
                text covariate. "logistic" needs a `census`.

        Returns:
            The common columns, `direct`, `size` and `dropped`. The MSE of a mean is the same in
            every domain: it is their average.
        """
        predict = prediction(mse, level=level, size=size, quantity=quantity, nulls=nulls)
        return self._assisted("synthetic", y, x, by, model, population(means, census), predict)

    @known_options
    def greg(
        self,
        y: str,
        *,
        x: Names = (),
        by: Names = (),
        model: Model = "linear",
        means: Frame | None = None,
        size: str | None = None,
        census: Frame | None = None,
        quantity: Quantity = "mean",
        nulls: Nulls = "error",
        mse: Mse = "auto",
        level: float = 0.95,
    ) -> pl.DataFrame:
        """The synthetic estimate, corrected by the domain's weighted residuals over its true size.

        The options are those of `synthetic`, and `means` needs its `size`.

        Returns:
            The common columns, `direct`, `synthetic`, `size` and `dropped`. A domain with no sample
            gets the synthetic estimate and its MSE.
        """
        predict = prediction(mse, level=level, size=size, quantity=quantity, nulls=nulls)
        return self._assisted("greg", y, x, by, model, population(means, census), predict)

    def _assisted(
        self,
        kind: str,
        y: str,
        x: Names,
        by: Names,
        model: Model,
        known: tuple[Source, bool],
        predict: dict[str, object],
    ) -> pl.DataFrame:
        options = {"y": name("y", y), "x": names("x", x), "by": names("by", by), "model": model}
        return self._native.assisted(json.dumps(kind), known, to_json(options), to_json(predict))


def _as_frame(totals: Totals) -> pl.DataFrame:
    """One row, with a column for each term."""
    terms: dict[str, object] = {}
    for column, value in totals.items():
        if not isinstance(value, Mapping):
            terms[name("totals", column)] = value
            continue
        for level, count in value.items():
            terms[f"{column}[{_level(level)}]"] = count
    row = {}
    for term, total in terms.items():
        if not isinstance(total, numbers.Real):
            raise OptionError(f"option `totals`: that of `{term}` is {total!r}, and no number")
        row[term] = [float(total)]
    return pl.DataFrame(row)


def _level(value: object) -> str:
    """A level as Rust writes it."""
    if isinstance(value, bool):
        return str(value).lower()
    return str(int(value) if isinstance(value, float) and value.is_integer() else value)
