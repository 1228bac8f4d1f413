"""The course of Markov chains."""

import polars as pl

from polars_sae._options import Names, check_columns, names
from polars_sae._source import Frame
from polars_sae.plot import _marks as marks
from polars_sae.plot._marks import Chart, axis

MOST_PARAMETERS = 12
MOST_DRAWS = 250


def trace(draws: Frame, parameters: Names = ()) -> Chart:
    """Each chain's course, from a fit's `parameter_draws()`. They should overlap, with no trend.

    Without `parameters` it shows the last twelve, which include the variances.
    """
    alt, frame = marks.altair(), marks.collected(draws, "draws")
    shown = names("parameters", parameters) or frame.columns[2:][-MOST_PARAMETERS:]
    check_columns(["chain", "draw", *shown], frame.columns, "`draws`")
    stride = -(-frame["draw"].n_unique() // MOST_DRAWS)
    frame = frame.filter(pl.col("draw") % stride == 0)
    encoding = axis("X", "draw", "draw"), axis("Y", "value", ""), alt.Color("chain:N")
    panels = (
        marks.chart(frame.select("chain", "draw", value=frame[name]))
        .mark_line(strokeWidth=0.6, opacity=0.7)
        .encode(*encoding)
        .properties(title=name, width=250, height=110)
        for name in shown
    )
    return alt.concat(*panels, columns=3, title="Traces")
