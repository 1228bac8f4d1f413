"""Checks of a fit, and of its estimates."""

from collections.abc import Iterable

import polars as pl

from polars_sae import _html, _native
from polars_sae._errors import OptionError
from polars_sae._options import (
    Names,
    known_options,
    name,
    names,
    one_or_several,
    optional_name,
    to_json,
)
from polars_sae._plugin import Inputs, IntoExpr
from polars_sae._source import Frame, Source, optional


class Checks:
    """Printing it shows the statistics."""

    __slots__ = ("_frames",)

    def __init__(self, *frames: pl.DataFrame) -> None:
        self._frames = frames

    @property
    def statistics(self) -> pl.DataFrame:
        """A row for each `statistic`, with its `value` and any `p_value`."""
        return self._frames[0].clone()

    def __repr__(self) -> str:
        with pl.Config(tbl_rows=-1, tbl_hide_dataframe_shape=True, tbl_hide_column_data_types=True):
            return str(self.statistics)

    def _repr_html_(self) -> str:
        return _html.frame(self.statistics)


class Diagnostics(Checks):
    """The checks of a fit, on the scale of any transform."""

    __slots__ = ()

    @property
    def residuals(self) -> pl.DataFrame:
        """A row for each observation: its keys, `fitted`, the `marginal`, `conditional` and
        `transformed` residuals, `leverage` and `cook`."""
        return self._frames[1].clone()

    @property
    def effects(self) -> pl.DataFrame:
        """A row for each sampled area: its keys, `effect`, `standardised` and `cook`."""
        return self._frames[2].clone()

    @property
    def collinearity(self) -> pl.DataFrame:
        """A row for each `term` but the intercept, with its `variance_inflation`."""
        return self._frames[3].clone()


class DirectComparison(Checks):
    """A model's estimates beside the direct ones."""

    __slots__ = ()

    @property
    def areas(self) -> pl.DataFrame:
        """A row for each area that has both: its keys, `estimate`, `direct`, `cv`, `direct_cv`,
        `cv_gain`, `z` and `overlap`."""
        return self._frames[1].clone()

    @property
    def regions(self) -> pl.DataFrame:
        """A row for each region: its keys, `estimate`, `direct`, `gap`, `relative_gap` and `z`."""
        return self._frames[2].clone()


@known_options
def compare_direct(
    estimates: Frame,
    direct: Frame,
    *,
    area: Names,
    y: str = "estimate",
    variance: str = "mse",
    regions: Frame | None = None,
    by: Names = (),
    weight: str | None = None,
    level: float = 0.95,
) -> DirectComparison:
    """Test whether a model's estimates agree with the direct ones, and measure what they gain.

    Args:
        estimates: Any model's, with `estimate` and `mse`.
        direct: The direct estimates of the same areas, as `Survey` gives them.
        area: The key columns of both.
        y: The column of the direct estimates.
        variance: That of their variances. An area with a zero or a null is left out, and counted.
        regions: The direct estimates of larger regions, in the same two columns.
        by: The keys of those regions, which `estimates` has too.
        weight: The column of `estimates` that weights an area in its region's mean. Without it the
            estimates are summed, as totals are.
        level: How often the intervals are to overlap.
    """
    options = {
        "area": names("area", area),
        "y": name("y", y),
        "variance": name("variance", variance),
        "by": names("by", by),
        "weight": optional_name("weight", weight),
        "level": level,
    }
    sources = Source(estimates, "estimates", reread=True), Source(direct, "direct")
    frames = _native.compare_direct(*sources, optional(regions, "regions"), to_json(options))
    return DirectComparison(*frames)


@known_options
def reliability(
    cv: IntoExpr = "cv",
    *,
    max_cv: float | Iterable[float] = (0.165, 0.333),
    n: IntoExpr | None = None,
    min_n: float | Iterable[float] | None = None,
) -> pl.Expr:
    """Say of each estimate whether it is "reliable", for use with "caution", or "unreliable".

    A null meets no threshold.

    Args:
        cv: The coefficients of variation.
        max_cv: The largest CV that is reliable, and the largest for caution. One number is both.
        n: The sample sizes, if not the column `n`.
        min_n: The least sample size that is reliable, and the least for caution.

    Returns:
        Text, under the name `reliability`.
    """
    inputs = Inputs()
    options = {
        "cv": inputs.one("cv", cv),
        "max_cv": _pair("max_cv", max_cv),
        "n": inputs.optional("n", "n" if n is None and min_n is not None else n),
        "min_n": None if min_n is None else _pair("min_n", min_n),
    }
    return inputs.call("reliability", options).alias("reliability")


def _pair(option: str, value: object) -> list[object]:
    values = one_or_several(value)
    if len(values) not in (1, 2):
        raise OptionError(f"option `{option}`: takes one threshold or two")
    return [values[0], values[-1]]
