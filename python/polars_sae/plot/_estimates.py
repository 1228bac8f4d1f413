"""Pictures of a frame of estimates."""

import polars as pl

from polars_sae._source import Frame
from polars_sae.plot import _marks as marks
from polars_sae.plot._marks import BLUE, ORANGE, Chart, axis

#: Up to this many areas are named on an axis.
MOST_NAMED = 60


def estimates(estimates: Frame) -> Chart:
    """Each estimate with its interval, in their order. Of many areas, evenly spaced ones."""
    alt, frame = marks.altair(), marks.collected(estimates)
    bounds = {name: name for name in ("lower", "upper", "sampled") if name in frame.columns}
    rows = marks.figures(frame, estimate="estimate", **bounds)
    rows = marks.present(rows, "estimate", what="an estimate").sort("estimate", maintain_order=True)
    unsampled = pl.col("sampled") == 0 if "sampled" in bounds else pl.lit(False)
    kind = pl.when(unsampled).then(pl.lit("no sample")).otherwise(pl.lit("sampled"))
    base = marks.chart(marks.thinned(rows, 400).with_columns(kind=kind))
    colours = alt.Scale(domain=["sampled", "no sample"], range=[BLUE, ORANGE])
    base = base.encode(alt.Color("kind:N", title=None, scale=colours))
    if rows.height <= MOST_NAMED:
        area = alt.X("label:N", sort=None, title=None, axis=alt.Axis(labelAngle=-60))
        base = base.encode(area).properties(width=max(300, 14 * rows.height))
    else:
        base = base.encode(axis("X", "rank", "rank", scale=alt.Scale(nice=False)))
        base = base.properties(width=800)
    size = 36 if rows.height <= MOST_NAMED else 10
    layers = [base.mark_circle(opacity=1, size=size).encode(axis("Y", "estimate", "estimate"))]
    if {"lower", "upper"} <= set(bounds):
        rules = base.mark_rule(opacity=0.45).encode(axis("Y", "lower", "estimate"), y2="upper:Q")
        layers.insert(0, rules)
    return alt.layer(*layers, title="Estimates and their intervals")


def against_direct(estimates: Frame) -> Chart:
    """The column `direct` against `estimate`. The points should scatter about the diagonal."""
    rows = marks.figures(marks.collected(estimates), x="estimate", y="direct")
    rows = marks.present(rows, "x", "y", what="both an estimate and a direct one")
    low, high = marks.span(rows, "x", "y")
    picture = marks.scatter(rows, "model", "direct") + marks.line((low, low), (high, high))
    return picture.properties(title="Direct against model estimates")


def cv(estimates: Frame) -> Chart:
    """The share of areas within each `cv` and, as `compare_direct` gives it, each `direct_cv`."""
    alt, frame, curves = marks.altair(), marks.collected(estimates), []
    for kind, column in [("model", "cv"), ("direct", "direct_cv")][: 1 + ("direct_cv" in frame)]:
        rows = marks.present(marks.figures(frame, cv=column), "cv", what=f"a `{column}`")
        share = pl.col("rank") / rows.height
        curves.append(
            marks.thinned(rows.sort("cv"), 400).select("cv", share=share, kind=pl.lit(kind))
        )
    rows, percent = pl.concat(curves), alt.Axis(format="~%")
    # An estimate near zero has a CV that would flatten all the others.
    end = rows.filter(pl.col("share") >= 0.98).group_by("kind").agg(pl.min("cv"))["cv"].max()
    colours = alt.Scale(domain=["model", "direct"][: len(curves)], range=[BLUE, ORANGE])
    encoding = (
        axis("X", "cv", "CV", axis=percent, scale=alt.Scale(domain=[0, end], nice=True)),
        axis("Y", "share", "areas with no more", axis=percent, scale=alt.Scale(domain=[0, 1])),
        alt.Color("kind:N", title=None, scale=colours),
    )
    picture = marks.chart(rows).mark_line(interpolate="step-after", clip=True).encode(*encoding)
    return picture.properties(title="Coefficients of variation")


def shrinkage(estimates: Frame) -> Chart:
    """The weight of each sampled area's own data, against its `n` or else in order."""
    frame = marks.collected(estimates)
    frame = frame.filter("sampled") if "sampled" in frame else frame
    sized = "n" in frame and frame["n"].null_count() < frame.height
    rows = marks.figures(frame, y="shrinkage", x="n" if sized else "shrinkage")
    rows = marks.present(rows, "x", "y", what="a shrinkage")
    rows = rows if sized else marks.thinned(rows.sort("y")).with_columns(x="rank")
    picture = marks.scatter(rows, "sample size" if sized else "rank", "weight of own data")
    return picture.properties(title="Shrinkage")
