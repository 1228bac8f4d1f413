"""Pictures of a fit's checks."""

from statistics import NormalDist
from typing import Literal

import polars as pl

from polars_sae._checks import Diagnostics
from polars_sae._errors import OptionError
from polars_sae._options import known_options
from polars_sae.plot import _marks as marks
from polars_sae.plot._marks import Chart

_STANDARDISED = {
    "residuals": ("fitted", "transformed", "transformed residual"),
    "effects": ("effect", "standardised", "standardised effect"),
}


def _frame(diagnostics: Diagnostics, of: str) -> pl.DataFrame:
    if not isinstance(diagnostics, Diagnostics):
        raise OptionError("option `diagnostics`: takes what a fit's `diagnose()` gives")
    if of not in _STANDARDISED:
        raise OptionError(f"option `of`: unknown value {of!r}; choose `residuals` or `effects`")
    return diagnostics.residuals if of == "residuals" else diagnostics.effects


@known_options
def qq(diagnostics: Diagnostics, *, of: Literal["residuals", "effects"] = "residuals") -> Chart:
    """The transformed residuals, or the standardised effects, against normal quantiles."""
    frame = _frame(diagnostics, of)
    first, column, title = _STANDARDISED[of]
    rows = marks.present(marks.figures(frame, first, y=column), "y", what=f"a {title}")
    shown = marks.thinned(rows.sort("y"), 800)
    quantiles = [NormalDist().inv_cdf((rank - 0.5) / rows.height) for rank in shown["rank"]]
    ends = (quantiles[0],) * 2, (quantiles[-1],) * 2
    points = marks.scatter(shown.with_columns(x=pl.Series(quantiles)), "normal quantile", title)
    return (points + marks.line(*ends)).properties(title=f"Normality of the {of}")


def residuals(diagnostics: Diagnostics) -> Chart:
    """The transformed residuals against the regression's values. They should form a level band."""
    regression = pl.col("fitted") + pl.col("conditional") - pl.col("marginal")
    frame = _frame(diagnostics, "residuals").with_columns(fitted=regression)
    rows = marks.figures(frame, "fitted", x="fitted", y="transformed")
    rows = marks.present(rows, "x", "y", what="a residual")
    low, high = marks.span(rows, "x")
    picture = marks.scatter(rows, "regression", "transformed residual")
    return (picture + marks.line((low, 0), (high, 0))).properties(title="Residuals")


def cpo(diagnostics: Diagnostics) -> Chart:
    """Each observation's log CPO under a Bayesian fit. A low one is badly predicted by the rest."""
    frame = _frame(diagnostics, "residuals")
    rows = marks.figures(frame, "fitted", y="log_cpo").with_columns(x=pl.int_range(pl.len()) + 1.0)
    picture = marks.scatter(marks.present(rows, "y", what="a CPO"), "observation", "log CPO")
    return picture.properties(title="Conditional predictive ordinates")
