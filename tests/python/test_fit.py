"""What a fit says about itself."""

import warnings

import polars as pl
import polars_sae as sae
import pytest
from support import X, areas, poke, units

SAMPLE = poke(units()[0], "x1", None, [3, 4])
FIT = sae.NestedError.fit(SAMPLE, y="y", x=X, area="area", nulls="drop")


def test_the_record():
    assert (FIT.rows_used, FIT.rows_dropped, FIT.sampled_areas) == (SAMPLE.height - 2, 2, 13)
    assert (FIT.converged, FIT.on_boundary, FIT.warnings) == (True, False, [])
    assert FIT.iterations > 0
    assert FIT.coefficients.columns == ["term", "estimate", "std_error", "statistic", "p_value"]
    assert sae.NestedError.fit(SAMPLE, **FIT.options).parameters == FIT.parameters


def test_a_fit_cannot_be_changed():
    before = repr(FIT), FIT.parameters, FIT.options, FIT.coefficients.rows()
    FIT.parameters.clear()
    FIT.options["x"].clear()
    FIT.coefficients.drop_in_place("term")
    for name in ["parameters", "anything"]:
        with pytest.raises(AttributeError):
            setattr(FIT, name, 1)
    assert (repr(FIT), FIT.parameters, FIT.options, FIT.coefficients.rows()) == before


def test_the_summary_shows_the_figures():
    for text in (str(FIT), FIT._repr_html_()):
        for words in ["REML", "13 sampled areas", "2 dropped", "zone[hill]", "unit_variance"]:
            assert words in text
        assert f"{FIT.log_likelihood:.3f}" in text
        assert f"{FIT.parameters['area_variance']:.6g}" in text


def test_html_escapes_the_users_names():
    data = SAMPLE.rename({"x2": "<b>", "y": "<i>"})
    page = sae.NestedError.fit(data, y="<i>", x="<b>", area="area")._repr_html_()
    assert "&lt;b&gt;" in page
    assert "<b>" not in page
    assert "<i>" not in page


def test_a_boundary_is_recorded_and_its_warning_can_be_an_error():
    data, options = areas().with_columns(pl.col("variance") * 100), {"variance": "variance"}
    with pytest.warns(sae.SaeWarning) as caught:
        fit = sae.FayHerriot.fit(data, y="y", area="area", **options)
    assert fit.on_boundary
    assert fit.warnings == [str(caught[0].message)]
    assert fit.warnings[0] in str(fit)
    with warnings.catch_warnings():
        warnings.simplefilter("error")
        with pytest.raises(sae.SaeWarning):
            sae.FayHerriot.fit(data, y="y", area="area", **options)
        with pytest.raises(pl.exceptions.ComputeError, match="estimated at zero"):
            data.select(sae.fay_herriot("y", **options))
