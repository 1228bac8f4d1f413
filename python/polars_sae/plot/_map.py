"""A map of estimates, from the user's GeoJSON."""

import collections
import itertools
import json
import math
import os
from collections.abc import Iterable, Mapping
from typing import Any, TypeAlias

import polars as pl

from polars_sae import _native
from polars_sae._errors import DataError, FileError, OptionError, warn
from polars_sae._options import check_columns, known_options, path_option
from polars_sae._source import Frame
from polars_sae.plot import _marks as marks
from polars_sae.plot._marks import Chart

Ring: TypeAlias = list[list[float]]

#: Outlines are rounded to this many steps across the map, which is finer than a screen.
_STEPS = 2_000


@known_options
def choropleth(
    estimates: Frame,
    geojson: str | os.PathLike[str] | Mapping[str, Any],
    *,
    area: str | None = None,
    geojson_key: str | None = None,
    value: str = "estimate",
) -> Chart:
    """Colour each area's shape. A warning and the subtitle name the keys that have no match.

    Args:
        estimates: A row for each area.
        geojson: A FeatureCollection of polygons, or its file, in degrees or in any projection.
        area: The key column, if not the first.
        geojson_key: The property that holds a shape's key, if not the key column's name. "id" is
            also a feature's own.
        value: The column to show.
    """
    alt, frame = marks.altair(), marks.collected(estimates)
    area = frame.columns[0] if area is None else area
    check_columns([area, value], frame.columns, "`estimates`")
    text = frame.schema[value] in (pl.String, pl.Categorical, pl.Enum, pl.Boolean)
    shown = (
        frame[value].cast(pl.String) if text else marks.figures(frame[[value]], value, v=value)["v"]
    )
    keys = [_text(key) for key in frame[area]]
    if repeated := [key for key, count in collections.Counter(keys).items() if count > 1]:
        raise DataError(f"column `{area}` repeats {_some(repeated)}; filter to one row an area")
    values, shapes = dict(zip(keys, shown, strict=True)), _read(geojson, geojson_key or area)
    drawn = {key for key, rings in shapes if rings}
    unmatched = {
        "areas with no shape": [key for key in keys if key not in drawn],
        "shapes with no area": sorted(drawn - set(keys)),
    }
    notes = [f"{what}: {_some(found)}" for what, found in unmatched.items() if found]
    if not drawn & set(keys):
        raise DataError(f"column `{area}` matches no shape; {'; '.join(notes)}")
    for note in notes:
        warn(f"the map has {note}")

    rounded, aspect = _flatten([rings for _, rings in shapes])
    features = [
        {
            "type": "Feature",
            "geometry": {"type": "Polygon", "coordinates": rings},
            "label": key,
            "value": values.get(key),
        }
        for (key, _), rings in zip(shapes, rounded, strict=True)
    ]
    field, scheme = ("value:N", "tableau10") if text else ("value:Q", "viridis")
    colour = alt.Color(field, title=value, scale=alt.Scale(scheme=scheme))
    width = min(800, round(560 / aspect))
    style = {"stroke": "white", "strokeWidth": 0.5 if len(shapes) < 1_000 else 0}
    known, unknown = (
        alt.Chart({"values": [each for each in features if (each["value"] is None) == missing]})
        for missing in (False, True)
    )
    layers = (
        unknown.mark_geoshape(fill="#dddddd", **style).encode(tooltip="label:N"),
        known.mark_geoshape(**style).encode(colour, tooltip=["label:N", field]),
    )
    size = {"width": max(width, 200), "height": max(round(width * aspect), 120)}
    picture = alt.layer(*layers, title=alt.Title(value, subtitle=notes or ""), **size)
    return picture.project("identity", reflectY=True)


def _text(key: object) -> str:
    return str(int(key) if isinstance(key, float) and key.is_integer() else key)


def _some(keys: list[str]) -> str:
    rest = f" and {len(keys) - 5} more" if len(keys) > 5 else ""
    return ", ".join(json.dumps(key, ensure_ascii=False) for key in keys[:5]) + rest


def _read(geojson: object, key: str) -> list[tuple[str, list[Ring]]]:
    """Each feature's key, and its outlines."""
    if not isinstance(geojson, Mapping):
        path = path_option(geojson)
        try:
            with open(path, "rb") as file:
                geojson = json.load(file)
        except (OSError, ValueError) as error:
            raise FileError(f"the file {path} cannot be read as GeoJSON: {error}") from error
    shapes = []
    try:
        for feature in geojson["features"]:
            known = {"id": feature["id"]} if "id" in feature else {}
            known |= feature.get("properties") or {}
            if key not in known:
                hint = _native.suggestion(key, list(known))
                raise OptionError(f"option `geojson_key`: a shape has no `{key}`; {hint}")
            shapes.append((_text(known[key]), list(_rings(feature["geometry"]))))
    except OptionError:
        raise
    except (KeyError, TypeError, AttributeError, IndexError, ValueError) as error:
        raise OptionError("option `geojson`: must be a FeatureCollection of polygons") from error
    if not any(rings for _, rings in shapes):
        raise OptionError("option `geojson`: has no polygons")
    return shapes


def _rings(geometry: Mapping[str, Any] | None) -> Iterable[Ring]:
    if geometry is None:
        return
    for part in geometry.get("geometries", []):
        yield from _rings(part)
    coordinates = geometry.get("coordinates", [])
    for polygon in {"Polygon": [coordinates], "MultiPolygon": coordinates}.get(
        geometry["type"]
    ) or []:
        for hole, outline in enumerate(polygon):
            ring = [[float(point[0]), float(point[1])] for point in outline]
            twice = sum(a[0] * b[1] - a[1] * b[0] for a, b in itertools.pairwise(ring))
            if not math.isfinite(twice):
                raise ValueError("a coordinate is not finite")
            # Files wind their rings either way, and a hole shows only if it opposes its outline.
            if ring:
                yield ring if (twice > 0) == (hole == 0) else ring[::-1]


def _flatten(shapes: list[list[Ring]]) -> tuple[list[list[Ring]], float]:
    """The shapes on a grid of whole numbers, and the map's height over its width."""
    points = [point for rings in shapes for ring in rings for point in ring]
    xs, ys = [point[0] for point in points], [point[1] for point in points]
    low, high = min(ys), max(ys)
    degrees = max(-low, high) <= 90 and max(map(abs, xs)) <= 360
    # A country that crosses the date line is drawn in one piece.
    wrapped = degrees and max(xs) - min(xs) > 340 and not any(abs(x) < 15 for x in xs)
    xs = [x % 360 for x in xs] if wrapped else xs
    squeeze, left = math.cos(math.radians((low + high) / 2)) if degrees else 1.0, min(xs)
    width = (max(xs) - left) * squeeze
    step = (max(width, high - low) or 1) / _STEPS

    def rounded(ring: Ring) -> Ring:
        places = ((x % 360 if wrapped else x, y) for x, y in ring)
        grid = ([round((x - left) * squeeze / step), round((y - low) / step)] for x, y in places)
        return [list(point) for point, _ in itertools.groupby(grid)]

    aspect = (high - low + step) / (width + step)
    return [[rounded(ring) for ring in rings] for rings in shapes], aspect
