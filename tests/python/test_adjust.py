import numpy as np
import polars as pl
import polars_sae as sae
import pytest
from hypothesis import given
from hypothesis import strategies as st
from support import poke, refused

ComputeError = pl.exceptions.ComputeError
AREAS = pl.DataFrame({"estimate": [1.0, 2, 5], "weight": [2, 1, 1], "mse": [1.0, 4, 0]})


def benchmarked(data=AREAS, **options):
    return data.select(sae.benchmark("estimate", **options))["estimate"].to_list()


@pytest.mark.parametrize(
    ("options", "expected"),
    [
        ({"target": 16}, [2, 4, 10]),
        ({"target": 11, "method": "difference"}, [2, 3, 6]),
        ({"target": 13, "method": "optimal", "mse": "mse"}, [2, 6, 5]),
        ({"target": 4.5, "weight": "weight"}, [2, 4, 10]),
        ({"target": 3.25, "weight": "weight", "method": "difference"}, [2, 3, 6]),
        ({"target": 3.25, "weight": "weight", "method": "optimal", "mse": "mse"}, [2, 4, 5]),
        ({"target": pl.col("estimate").sum() * 2}, [2, 4, 10]),
    ],
)
def test_benchmarks_worked_by_hand(options, expected):
    assert benchmarked(**options) == pytest.approx(expected, rel=1e-14)


@given(seed=st.integers(0, 10_000), m=st.integers(1, 30))
def test_the_optimal_benchmark_solves_its_quadratic_programme(seed, m):
    estimate, weight, mse = np.random.default_rng(seed).lognormal(size=(3, m))
    shares = weight / weight.sum()
    system = np.block([[np.diag(1 / mse), shares[:, None]], [shares, np.zeros(1)]])
    expected = np.linalg.solve(system, [*(estimate / mse), 3.0])[:m]
    data = pl.DataFrame({"estimate": estimate, "weight": weight, "mse": mse})
    got = benchmarked(data, target=3, weight="weight", method="optimal", mse="mse")
    assert got == pytest.approx(expected, rel=1e-9)


def test_benchmark_drops_nulls_only_when_told_to():
    holed = poke(AREAS, "estimate", None)
    with refused(ComputeError, "`estimate`", "1 null", "row 1"):
        benchmarked(holed, target=12)
    assert benchmarked(holed, target=12, nulls="drop") == [2, None, 10]


def test_benchmark_refuses_what_it_cannot_do():
    with refused(ComputeError, "`weight`", "same in every row", "over"):
        benchmarked(target="weight")
    with refused(ComputeError, "`weight`", "negative"):
        benchmarked(poke(AREAS, "weight", -1), target=1, weight="weight")
    with refused(ComputeError, "every `weight` is zero"):
        benchmarked(target=1, weight=pl.lit(0))
    with refused(ComputeError, "no positive factor", "difference"):
        benchmarked(target=-1)
    with refused(ComputeError, "come to 0,"):
        benchmarked(pl.DataFrame({"estimate": [0.1, 0.2, -0.3]}), target=1)
    with refused(ComputeError, "no estimate may move"):
        benchmarked(target=1, method="optimal", mse=pl.lit(0))
    with refused(sae.OptionError, "`mse`", "needed"):
        benchmarked(target=1, method="optimal")
    with refused(sae.OptionError, "`mse`", "applies only"):
        benchmarked(target=1, mse="mse")


def table(cells, rows, columns):
    index = np.indices(np.shape(cells)).reshape(2, -1)
    return pl.DataFrame(
        {"row": index[0], "column": index[1], "cell": np.ravel(cells)}
        | {"rows": np.take(rows, index[0]), "columns": np.take(columns, index[1])}
    )


def raked(data, **options):
    margins = [{"by": "row", "total": "rows"}, {"by": ["column"], "total": "columns"}]
    return data.select(sae.rake("cell", **{"margins": margins} | options))["cell"].to_list()


def test_a_flat_table_rakes_to_independence():
    assert raked(table([[1, 1], [1, 1]], [30, 70], [40, 60])) == pytest.approx([12, 18, 28, 42])


@given(seed=st.integers(0, 10_000))
def test_three_margins_recover_a_table_with_the_same_three_way_association(seed):
    rng = np.random.default_rng(seed)
    seed_table = rng.lognormal(size=(3, 4, 2))
    truth = seed_table * rng.lognormal(size=(3, 4, 1)) * rng.lognormal(size=(1, 4, 2))
    truth *= rng.lognormal(size=(3, 1, 2))
    data = pl.DataFrame(dict(zip("abc", np.indices(truth.shape).reshape(3, -1), strict=True)))
    data = data.with_columns(cell=seed_table.ravel(), truth=truth.ravel())
    margins = [
        {"by": list(by), "total": pl.col("truth").sum().over(*by)} for by in ["ab", "bc", "ac"]
    ]
    assert raked(data, margins=margins) == pytest.approx(truth.ravel(), rel=1e-6)


def test_zeros_nulls_and_a_grand_total():
    assert raked(table([[1, 1], [1, 1]], [0, 10], [4, 6])) == pytest.approx([0, 0, 4, 6])
    data = table([[1, 1], [1, 2]], [4, 6], [7, 3])
    assert raked(data, margins=[{"by": [], "total": 10}]) == [2, 2, 2, 4]
    assert raked(poke(data, "cell", None), nulls="drop") == pytest.approx([4, None, 3, 3])


def test_margins_that_disagree_are_named():
    data = table([[1, 2], [3, 4]], [30, 70], [40, 60.0001])
    with refused(ComputeError, "`rows`", "`columns`", "disagree", "100.0001"):
        raked(data)
    assert sum(raked(data, tolerance=1e-4)) == pytest.approx(100.0001)

    cells = {"by": ["row", "column"], "total": pl.lit(25).alias("each")}
    with refused(ComputeError, "`rows`", "`each`", "disagree", "group 0", "30", "50"):
        raked(data, margins=[{"by": "row", "total": "rows"}, cells])
    with refused(ComputeError, "`rows`", "same in every row of 0"):
        raked(poke(data, "rows", 31))


def test_margins_that_empty_cells_put_out_of_reach_are_named():
    with refused(ComputeError, "`columns`", "unreachable", "group 1", "empty"):
        raked(table([[1, 0], [3, 0]], [30, 70], [40, 60]))
    with refused(ComputeError, "`rows`", "`columns`", "unreachable", "empty"):
        raked(table([[1, 0], [0, 1]], [30, 70], [40, 60]))
    with refused(ComputeError, "no convergence", "`rows`", "`columns`", "Empty cells"):
        raked(table([[1, 0], [1, 1]], [50, 50], [40, 60]))


def test_rake_never_returns_an_unfinished_table():
    with refused(ComputeError, "no convergence", "`max_iterations`"):
        raked(table([[1, 9], [9, 1]], [30, 70], [40, 60]), max_iterations=2)


def test_rake_checks_its_options_and_cells():
    data = table([[1, -2], [3, 4]], [30, 70], [40, 60])
    with refused(ComputeError, "`cell`", "negative"):
        raked(data)
    for margins in [[], ["row"], [{"by": "row"}], {"by": "row", "total": "rows"}]:
        with refused(sae.OptionError, "`margins`"):
            raked(data, margins=margins)
    with refused(sae.OptionError, "did you mean `total`"):
        raked(data, margins=[{"by": "row", "totals": "rows"}])
