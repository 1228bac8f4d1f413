"""Pictures, and the report in a real browser."""

import base64
import json
import re
import shutil
import subprocess
from xml.etree import ElementTree

import numpy as np
import polars as pl
import polars_sae as sae
import pytest
import vl_convert
from fits import FITS, predict
from polars_sae._cli import main
from support import X, areas, quietly, refused

HOSTILE = "<script>document.title='run'</script><img src=x>&amp; a.b[0]"


def squares(keys):
    def feature(i, key):
        x, y = i % 6, i // 6
        ring = [[x, y], [x + 1, y], [x + 1, y + 1], [x, y + 1], [x, y]][:: (-1) ** i]
        return {
            "type": "Feature",
            "properties": {"code": key},
            "geometry": {"type": "Polygon", "coordinates": [ring]},
        }

    return {"type": "FeatureCollection", "features": [feature(*each) for each in enumerate(keys)]}


def marks(chart, kind):
    svg = vl_convert.vegalite_to_svg(chart.to_dict())
    return [e for e in ElementTree.fromstring(svg).iter() if e.get("aria-roledescription") == kind]


def test_each_picture_has_a_mark_for_each_area():
    fit = FITS["fay_herriot"]()
    estimates, checks = fit.predict(), fit.diagnose()
    assert len(marks(sae.plot.estimates(estimates), "rule mark")) == 30
    assert len(marks(sae.plot.cv(estimates), "line mark")) == 1
    for chart in (
        sae.plot.against_direct(estimates),
        sae.plot.shrinkage(estimates),
        sae.plot.qq(checks),
        sae.plot.qq(checks, of="effects"),
        sae.plot.residuals(checks),
    ):
        assert len(marks(chart, "circle")) == 27


def test_many_rows_make_small_pictures_that_keep_the_extremes():
    rng = np.random.default_rng(0)
    data = pl.DataFrame({"area": range(30_000), "x": rng.normal(size=30_000), "v": 0.5})
    data = data.with_columns(y=pl.col("x") + rng.normal(size=30_000))
    fit = sae.FayHerriot.fit(data, y="y", variance="v", x="x", area="area")
    estimates, checks = fit.predict(), fit.diagnose()
    charts = [
        getattr(sae.plot, name)(estimates)
        for name in ("estimates", "against_direct", "cv", "shrinkage")
    ]
    texts = [
        json.dumps(chart.to_dict())
        for chart in (*charts, sae.plot.residuals(checks), sae.plot.qq(checks))
    ]
    assert max(map(len, texts)) < 400_000
    assert str(estimates["estimate"].max()) in texts[0]
    assert str(checks.residuals["transformed"].min()) in texts[-1]


def test_a_map_names_what_has_no_match(tmp_path):
    estimates, path = FITS["fay_herriot"]().predict(), tmp_path / "shapes.json"
    path.write_text(json.dumps(squares([*map(str, range(1, 30)), "077"])))
    with pytest.warns(sae.SaeWarning) as caught:
        chart = sae.plot.choropleth(estimates, path, geojson_key="code")
    assert [str(each.message) for each in caught] == [
        'the map has areas with no shape: "0"',
        'the map has shapes with no area: "077"',
    ]
    fills = [shape.get("fill") for shape in marks(chart, "geoshape")]
    assert (len(fills), fills.count("#dddddd")) == (30, 1)
    with refused(sae.OptionError, "`geojson_key`", "`code`"):
        sae.plot.choropleth(estimates, path)
    with refused(sae.DataError, "matches no shape"):
        sae.plot.choropleth(estimates, squares("ab"), geojson_key="code")
    with refused(sae.OptionError, "FeatureCollection"):
        sae.plot.choropleth(estimates, {"type": "Point"})


def opened(path):
    """The page as Chromium has it after loading, with no way to reach a network."""
    browser = shutil.which("chromium") or shutil.which("google-chrome") or "chromium"
    flags = ["--headless", "--no-sandbox", "--disable-gpu", "--disable-background-networking"]
    flags += ["--host-resolver-rules=MAP * ~NOTFOUND", f"--user-data-dir={path.parent / 'profile'}"]
    return subprocess.run(
        [browser, *flags, "--dump-dom", path.as_uri()],
        capture_output=True,
        text=True,
        check=True,
        timeout=120,
    ).stdout


def test_users_text_stays_text_in_a_browser(tmp_path):
    data = areas().with_columns(pl.format("{} {}", pl.lit(HOSTILE), "area").alias("area"))
    data = data.rename({"y": HOSTILE, "area": "<b>.key"}).with_columns(zone="<i>" + pl.col("zone"))
    fit = sae.FayHerriot.fit(data, y=HOSTILE, variance="variance", x=X, area="<b>.key")
    shapes = squares([*data["<b>.key"], "</svg>"])
    fit.report(tmp_path / "report.html", title=HOSTILE, geojson=shapes, geojson_key="code")
    page = opened(tmp_path / "report.html")
    assert not re.search("<(script|b|i|link|a)[ >]", page)
    assert "<title>&lt;script&gt;" in page
    assert "shapes with no area" in page
    assert "Against the direct estimates" in page
    sources = re.findall('<img src="([^"]*)"', page)
    assert len(sources) == page.count("<img") == 8
    for source in sources:
        svg = ElementTree.fromstring(
            base64.b64decode(source.removeprefix("data:image/svg+xml;base64,"))
        )
        assert not any(element.tag.endswith(("script", "img", "image")) for element in svg.iter())


@pytest.mark.parametrize("name", FITS)
def test_every_fit_has_a_report(name, tmp_path):
    with quietly():
        fit = FITS[name]()
        estimates = predict(fit, mse=None)
    fit.report(tmp_path / "a.html", estimates=estimates)
    page = (tmp_path / "a.html").read_text()
    assert f"{estimates['estimate'][0]:.6g}" in page
    assert page.count("<img") >= 2


def test_a_fault_is_told_in_words_and_a_job_writes_the_page(tmp_path):
    rng = np.random.default_rng(0)
    pl.DataFrame(
        {"area": np.arange(400) % 20, "y": np.tile(rng.exponential(size=20), (20, 1)).T.ravel()}
    ).write_csv(tmp_path / "a.csv")
    (tmp_path / "job.toml").write_text("""
        version = 1
        inputs.sample = "a.csv"
        steps.fit = { call = "NestedError.fit", data = "sample", y = "y", area = "area" }
        steps.estimates = { call = "fit.predict", census = "sample" }
        steps.criteria = { call = "compare", fits = ["fit"] }
        steps.checks = { call = "fit.diagnose" }
        steps.table = { call = "checks.statistics" }
        outputs = { "a.html" = { from = "fit", estimates = "estimates" }, "checks.csv" = "table" }
    """)
    assert main(["run", str(tmp_path / "job.toml")]) == 0
    page = (tmp_path / "a.html").read_text()
    assert "The area variance is estimated at zero" in page
    assert "The errors do not look normal" in page
    assert "aic" in pl.read_csv(tmp_path / "checks.csv")["statistic"]


def test_a_panel_with_joined_columns_gets_a_map_of_its_last_period(tmp_path):
    with quietly():
        fit = FITS["rao_yu"]()
    estimates = fit.predict().select(pl.lit(1).alias("joined"), pl.all())
    fit.report(
        tmp_path / "a.html", estimates=estimates, geojson=squares(range(25)), geojson_key="code"
    )
    page = (tmp_path / "a.html").read_text()
    assert "year: 3" in page
    assert "Against the direct estimates" in page
