"""The cases of `tests/reference`: figures from printed tables and from other programs."""

import functools
import json

import polars as pl
import polars_sae as sae
import pytest
from support import ROOT, quietly

CASES = sorted((ROOT / "tests" / "reference").glob("*.json"))


def resolve(value):
    is_file = isinstance(value, str) and value.endswith(".csv")
    return pl.scan_csv(ROOT / "data" / value, infer_schema_length=None) if is_file else value


def run(case):
    """The result of the first step, and of the last."""
    results = [sae]
    for step in case["steps"]:
        function = functools.reduce(getattr, step["call"].split("."), results[-1])
        kwargs = {name: resolve(value) for name, value in step.get("kwargs", {}).items()}
        results.append(function(*map(resolve, step.get("args", [])), **kwargs))
    last = results[-1]
    if "frame" in case:
        expr = last.over(case["over"]) if "over" in case else last
        last = resolve(case["frame"]).select(*case["key"], expr.alias("estimate")).collect()
        if last.schema["estimate"] == pl.Struct:
            last = last.unnest("estimate")
    return results[1], last


def figures(case, fit, result):
    """Each figure's quantity, label, value and expected value."""
    for name, expected in case.get("parameters", {}).items():
        yield "parameters", name, fit.parameters[name], expected
    for quantity, column in [("coefficients", "estimate"), ("std_errors", "std_error")]:
        for term, expected in case.get(quantity, {}).items():
            yield quantity, term, fit.coefficients.filter(term=term)[column].item(), expected
    if "log_likelihood" in case:
        yield "log_likelihood", "", fit.log_likelihood, case["log_likelihood"]
    if "rows" in case:
        rows = result.lazy().collect().rows_by_key(case["key"], named=True)
        expected_rows = pl.DataFrame(case["rows"], strict=False)
        for key, (row,) in expected_rows.rows_by_key(case["key"], named=True).items():
            (got,) = rows[key]
            yield from ((column, key, got[column], expected) for column, expected in row.items())


@pytest.mark.parametrize("path", CASES, ids=lambda path: path.stem)
def test_reference_case(path):
    case = json.loads(path.read_text())
    with quietly():
        found = list(figures(case, *run(case)))
    assert found
    for quantity, label, got, expected in found:
        tolerance = case["tolerance"].get(quantity, case["tolerance"]["default"])
        close = None if expected is None else pytest.approx(expected, rel=tolerance, abs=1e-9)
        assert got == close, (quantity, label)
    for quantity, tolerance in case.get("mean_ratio", {}).items():
        ratios = [got / expected for name, _, got, expected in found if name == quantity]
        assert sum(ratios) / len(ratios) == pytest.approx(1, abs=tolerance)
