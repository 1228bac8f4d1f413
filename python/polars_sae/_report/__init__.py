"""A fit as one page of HTML, with no scripts and nothing to fetch."""

import base64
import contextlib
import datetime
import warnings
from collections.abc import Callable, Iterator
from typing import TYPE_CHECKING, Any

import polars as pl

from polars_sae import _html, _native, plot
from polars_sae._checks import Diagnostics, DirectComparison, compare_direct
from polars_sae._errors import DataError, ModelError, OptionError, SaeWarning, require_extra
from polars_sae._html import Markup, tag
from polars_sae._report import words
from polars_sae._source import Frame
from polars_sae.plot import _marks

if TYPE_CHECKING:
    from polars_sae._fit import Fit

#: A browser is slow with a longer table.
MOST_ROWS = 20_000

#: Keys whose values are pictured apart.
_PARTS = ("indicator", "response")

_POLICY = "default-src 'none'; img-src data:; style-src 'unsafe-inline'"
_STYLE = """
body { font: 15px/1.45 system-ui, sans-serif; color: #1c1c1c; max-width: 1040px; margin: 2em auto;
  padding: 0 1em; overflow-wrap: break-word }
h1 { font-size: 1.6em } h2 { margin-top: 1.8em; border-bottom: 1px solid #ccc }
table { border-collapse: collapse; margin: .8em 0; font-size: 14px;
  font-variant-numeric: tabular-nums }
th, td { padding: .2em .7em; border-bottom: 1px solid #e4e4e4; vertical-align: top }
th { background: #f3f5f7; position: sticky; top: 0 }
img { max-width: 100%; margin: .5em 1em .5em 0; vertical-align: top }
.concerns { background: #fff6e5; border-left: 4px solid #d9730d; padding: .6em 1em .6em 2em }
.long { max-height: 36em; overflow: auto } .note { color: #555; font-size: 14px }
@media print { .long { max-height: none; overflow: visible } }
"""


def model(fit: "Fit") -> Markup:
    title, *facts = repr(fit).split("\n\n")[0].splitlines()
    lines = (part for fact in facts for part in (tag("br"), fact))
    parameters = _html.table(["parameter", "estimate"], fit.parameters.items())
    return tag(
        "div", tag("p", tag("strong", title), *lines), _html.frame(fit.coefficients), parameters
    )


def page(
    fit: "Fit",
    checks: Diagnostics,
    frames: tuple[Frame | None, Frame | None],
    shapes: tuple[Any, str | None] | None,
    title: str | None,
) -> str:
    """`frames` are the estimates and the direct ones, and `shapes` a GeoJSON and its key."""
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always", SaeWarning)
        estimates = fit._own_estimates() if frames[0] is None else _marks.collected(frames[0])
        if estimates is None and (frames[1] is not None or shapes is not None):
            raise OptionError("option `estimates`: is needed by `direct` and by `geojson`")
        estimates = None if estimates is None else _keys_first(fit, estimates)
        comparison = None if estimates is None else _comparison(fit, estimates, frames[1])
        sections = [*_estimates(estimates, comparison, shapes, fit.options.get("time"))]
    raised = [str(each.message) for each in caught if issubclass(each.category, SaeWarning)]
    concerns = [text[0].upper() + text[1:] + "." for text in [*fit.warnings, *raised]]
    concerns += words.concerns(checks, comparison, estimates)
    title = repr(fit).splitlines()[0] if title is None else title
    made = f"Made on {datetime.date.today()} by polars-sae {_native.__version__}."
    options = (
        (name, str(value)) for name, value in fit.options.items() if value not in (None, [], {})
    )
    body = [
        tag("h1", title),
        tag("p", made, class_="note"),
        tag("h2", "What to look at"),
        tag("ul", *(tag("li", text) for text in concerns), class_="concerns")
        if concerns
        else tag("p", "The fit gave no warning, and no check below found a fault."),
        tag("h2", "The model"),
        model(fit),
        _html.table(["option", "value"], options),
        *_checks(checks),
        *fit._own_sections(checks),
        *sections,
    ]
    head = [
        tag("meta", charset="utf-8"),
        tag("meta", **{"http-equiv": "Content-Security-Policy", "content": _POLICY}),
        Markup('<meta name="viewport" content="width=device-width, initial-scale=1">'),
        tag("title", title),
        tag("style", Markup(_STYLE)),
    ]
    return "<!doctype html>" + tag("html", tag("head", *head), tag("body", *body), lang="en")


def picture(draw: Callable[..., Any], *arguments: object, **options: object) -> Markup:
    """As an image, in which nothing can run. There is none if there is nothing to plot."""
    try:
        chart = draw(*arguments, **options)
    except DataError as error:
        if "nothing to plot" in str(error):
            return Markup()
        raise
    specification = chart.to_dict(validate=False)
    svg = require_extra("vl_convert", "plot").vegalite_to_svg(specification, allowed_base_urls=[])
    title = specification["title"]
    source = "data:image/svg+xml;base64," + base64.b64encode(svg.encode()).decode()
    return tag("img", src=source, alt=title if isinstance(title, str) else title["text"])


def _keys_first(fit: "Fit", estimates: pl.DataFrame) -> pl.DataFrame:
    """Columns that were joined in before the estimate are no keys."""
    before, options = _marks.keys(estimates), fit.options
    own = [*options["area"], *options.get("subarea", []), options.get("time"), *_PARTS]
    if not set(options["area"]) <= set(before):
        return estimates
    others = [name for name in before if name not in own]
    return estimates.drop(others).hstack(estimates.select(others))


def _comparison(
    fit: "Fit", estimates: pl.DataFrame, direct: Frame | None
) -> DirectComparison | None:
    """A fit to direct estimates is compared with its own, unless they are too few."""
    keys = _marks.keys(estimates)
    if direct is not None:
        if "indicator" in keys and estimates["indicator"].n_unique() > 1:
            raise OptionError("option `direct`: is of one indicator; filter `estimates` to that")
        keys = [key for key in keys if key != "indicator"]
        return compare_direct(estimates, direct, area=keys)
    own = fit._own_direct()
    if own is None or _marks.keys(own) != keys or "mse" not in estimates:
        return None
    with contextlib.suppress(ModelError):
        return compare_direct(estimates, own, area=keys)
    return None


def _statistics(statistics: pl.DataFrame) -> Markup:
    rows = statistics.drop_nulls("value").rows()
    header = ["statistic", "value", "p-value", "meaning"]
    return _html.table(header, ((*row, words.MEANINGS.get(row[0], "")) for row in rows))


def _checks(checks: Diagnostics) -> Iterator[Markup]:
    yield tag("h2", "Checks of the model")
    yield _statistics(checks.statistics)
    yield picture(plot.qq, checks)
    yield picture(plot.qq, checks, of="effects")
    yield picture(plot.residuals, checks)
    if not (influential := checks.effects.drop_nulls("cook")).is_empty():
        yield tag("h3", "The areas that move the coefficients most")
        yield _html.frame(influential.sort("cook", descending=True).head(5))
    if not checks.collinearity.is_empty():
        yield tag("h3", "Collinearity")
        yield _html.frame(checks.collinearity)


def _estimates(
    estimates: pl.DataFrame | None,
    comparison: DirectComparison | None,
    shapes: tuple[Any, str | None] | None,
    time: str | None,
) -> Iterator[Markup]:
    if comparison is not None:
        yield tag("h2", "Against the direct estimates")
        yield _statistics(comparison.statistics)
        yield picture(plot.against_direct, comparison.areas)
        yield picture(plot.cv, comparison.areas)
    yield tag("h2", "The estimates")
    if estimates is None:
        yield tag("p", "None were given. They need a population: pass them as `estimates`.")
        return
    several = next((key for key in (*_PARTS, time) if key and key in estimates), None)
    parts = [estimates] if several is None else estimates.partition_by(several)
    for part in [max(parts, key=lambda part: part[time][0])] if time and several == time else parts:
        if several is not None:
            yield tag("h3", f"{several}: {part[several][0]}")
            part = part.drop(several)
        yield picture(plot.estimates, part)
        if shapes is not None:
            yield picture(plot.choropleth, part, shapes[0], geojson_key=shapes[1])
        drawings = {"direct": plot.against_direct, "cv": plot.cv} if comparison is None else {}
        for column, draw in (drawings | {"shrinkage": plot.shrinkage}).items():
            yield picture(draw, part) if column in part else Markup()
    if estimates.height > MOST_ROWS:
        yield tag("p", f"The first {MOST_ROWS:,} of {estimates.height:,} rows.", class_="note")
    yield tag("div", _html.frame(estimates.head(MOST_ROWS)), class_="long")
