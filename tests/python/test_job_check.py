"""What `polars-sae check` finds without computing, and what it must let pass."""

import polars as pl
import pytest
from fits import panel
from job_support import CENSUS, FIT, INPUTS, JOB, SAMPLE
from polars_sae._job import run
from polars_sae._job.chain import Chain
from polars_sae._job.log import Log
from support import counts, lattice, means_of, poke

EVERY_KIND = """
near = "in/near.csv"
panel = "in/panel.csv"
counts = "in/counts.csv"
means = "in/means.csv"
[steps]
fh = { call = "FayHerriot.fit", data = "areas", y = "y", variance = "variance", area = "area" }
plain = { call = "fh.predict", mse = "none" }
groups = { call = "fh.predict", areas = "areas", by = "zone", size = "variance" }
whole = { call = "fh.predict", by = [], filter = "size > 0" }
met = { call = "fh.predict", areas = "areas", by = "zone", benchmark = [] }
terms = "fh.coefficients"
gal = { call = "neighbors", source = "in/near.gal" }
sar = { call = "SpatialFayHerriot.fit", data = "areas", y = "y", variance = "variance", area = "area", neighbors = "gal" }
spatial = "sar.predict"
ry = { call = "RaoYu.fit", data = "panel", y = "y", variance = "variance", area = "area", time = "year" }
years = "ry.predict"
mv = { call = "MultivariateFayHerriot.fit", data = "areas", y = ["y", "x1"], variance = ["variance", "variance"], area = "area" }
responses = "mv.predict"
each = { call = "mv.predict", areas = "areas", by = ["zone", "response"], mse = "none" }
pg = { call = "PoissonGamma.fit", data = "counts", y = "y", exposure = "size", area = "area" }
rates = { call = "pg.predict", replicates = 5 }
unit = { call = "NestedError.fit", data = "sample", y = "y", x = ["x1", "zone"], area = "area" }
eblup = { call = "unit.predict", means = "means", size = "size" }
poor = { call = "unit.indicators", census = "census", indicators = ["headcount", { sql = "STDDEV(y) AS spread" }], poverty_line = { share_of_median = 0.9 }, by = [["area"], ["zone"]], replicates = 2 }
design = { call = "Survey", data = "sample", weight = "k", strata = "zone" }
shares = { call = "design.proportion", y = "zone" }
medians = { call = "design.quantile", y = "y", q = [0.25, 0.5], by = "zone" }
greg = { call = "design.greg", y = "y", x = "x1", by = "area", census = "census" }
raked = { call = "design.calibrate", totals = { zone = { coast = 50, hill = 60, plain = 70 } } }
known = { call = "sql", query = "SELECT SUM(x2) AS x2, COUNT(*) AS size FROM census" }
scaled = { call = "design.calibrate", totals = "known", size = "size" }
weights = { call = "raked.weights", keep = "area" }
totals = { call = "raked.total", y = "y" }
parts = { call = "moments", data = "sample", y = "y", x = "x1", group_by = ["area", "zone"] }
merged = { call = "merge_moments", data = "parts", group_by = "area" }
streamed = { call = "area_moments", data = "sample", y = "y", area = "area" }
margin = { call = "sql", query = "SELECT zone, SUM(k) AS total FROM census GROUP BY zone" }
table = { call = "spree", census = "sample", value = "k", margins = [{ frame = "margin", by = "zone", total = "total" }] }
shrunk = { call = "james_stein", data = "areas", y = "y", variance = "variance", into = "js" }
[outputs]
"out/a.xlsx" = ["plain", "terms"]
"out/a.fit" = "fh"
"""  # noqa: E501


def test_every_kind_of_step_has_the_columns_that_the_check_foresees(job):
    for name, table in [
        ("near", lattice(5)),
        ("panel", panel()),
        ("counts", counts()),
        ("means", means_of(CENSUS)),
    ]:
        table.write_csv(job.parent / "in" / f"{name}.csv")
    (job.parent / "in" / "near.gal").write_text("3\n0 1\n1\n1 2\n0 2\n2 1\n1\n")
    job.write_text(INPUTS + EVERY_KIND)
    checked = run.check(job, Log(verbose=False))
    chain = Chain(checked.job, Log(verbose=False))
    chain.run({name: each.frame for name, each in checked.inputs.items()})
    assert checked.rehearsal.unknown == []
    for name, value in chain.values.items():
        foreseen = checked.rehearsal.values[name]
        assert type(foreseen) is type(value)
        if isinstance(value, pl.LazyFrame):
            assert value.collect_schema().items() <= foreseen.collect_schema().items(), name
            assert value.collect().height > 0


@pytest.mark.parametrize(
    "step",
    [
        'call = "join", data = "weighted", other = "gamma", on = "area"',
        'call = "sql", query = "SELECT * FROM weighted UNION ALL SELECT * EXCLUDE (shrinkage) FROM estimates"',  # noqa: E501
    ],
)
def test_a_column_that_a_model_lacks_stops_no_job(command, step):
    steps = f"""
        [steps]
        other = {{ call = "ModelBasedDirect.fit", data = "sample", y = "y", area = "area" }}
        weighted = {{ call = "other.predict", census = "census" }}
        fit = {{ call = "NestedError.fit", data = "sample", y = "y", area = "area" }}
        estimates = {{ call = "fit.predict", census = "census" }}
        gamma = {{ call = "sql", query = "SELECT area, shrinkage FROM estimates" }}
        both = {{ {step} }}
        [outputs]
        "out/a.parquet" = "both"
    """
    assert command("run", INPUTS + steps)[0] == 0


def test_a_doubtful_column_stops_only_a_job_that_reads_it(job, command):
    odd = pl.when(pl.int_range(pl.len()) == 3).then(pl.lit("n.d.")).otherwise(pl.lit("1"))
    SAMPLE.with_columns(total=odd, cv=odd).write_csv(job.parent / "in" / "sample.csv")
    unread = 'census = "census"\nquantity = "total"\nfilter = "cv < 9"\n'
    assert command("run", JOB.replace('census = "census"\n', unread)) == (0, "")
    code, message = command("check", JOB.replace('y = "y"', 'y = "total"'))
    assert code == 3
    assert 'input `sample`: column `total` has "n.d."' in message


@pytest.mark.parametrize("option", ['weight = "x2"', 'transform = "box_cox"', 'spline = "x1"'])
def test_a_check_finds_that_a_fit_cannot_be_saved_without_rows(job, command, option):
    text = JOB.replace(FIT, f"{FIT}{option}\n") + '"m.fit" = { from = "fit", rows = false }'
    code, message = command("check", text)
    assert code == 2
    assert "output `m.fit`" in message
    assert "needs the sample's rows" in message


@pytest.mark.parametrize(
    ("old", "new", "code", "words"),
    [
        ("version = 1", "", 2, ["version = 1"]),
        ("version = 1", "version = 2", 2, ["upgrade"]),
        ("[inputs]", "[input]", 2, ["did you mean `inputs`"]),
        ('y = "y"', 'y = "y', 2, ["TOML", "line 11"]),
        ("in/sample.csv", "in/sampel.csv", 3, ["input `sample`", "did you mean `sample.csv`"]),
        ("NestedError.fit", "NestedEror.fit", 2, ["did you mean `NestedError.fit`"]),
        ("fit.predict", "fit.save", 2, ["no method `save`"]),
        ("fit.predict", "fit.__class__", 2, ["no method"]),
        ("fit.predict", "os.system", 2, ["no function"]),
        ('y = "y"', "", 2, ["`y`: is needed"]),
        ('y = "y"', 'y = "y"\nmethd = "ml"', 2, ["step `fit`", "did you mean `method`"]),
        ('y = "y"', 'y = "y"\nmethod = "mle"', 2, ["`mle`"]),
        ('y = "y"', 'y = "zone"', 3, ["`zone` has the type String"]),
        ('"x2"', '"x22"', 3, ["did you mean `x2`"]),
        ('data = "sample"', 'data = "estimates"', 2, ["no input or earlier step"]),
        ('census = "census"\n', 'census = "census"\nlevel = 95\n', 2, ["`level`"]),
        ('census = "census"\n', 'census = "census"\nby = "state"\n', 3, ["`state`"]),
        ('census = "census"\n', 'census = "census"\nby = "zone"\n', 3, ["`zone`", "`areas`"]),
        ('census = "census"\n', 'census = "census"\nfilter = "cw < 1"\n', 3, ["`cw`"]),
        ('census = "census"\n', 'census = "census"\nfilter = "cv <"\n', 2, ["`filter`"]),
        ('census = "census"\n', 'census = "census"\nfilter = "cv"\n', 2, ["true or false"]),
        (
            '"in/sample.csv"',
            '{ path = "in/sample.csv", types = { area = "text" } }',
            3,
            ["String in the sample"],
        ),
        ('"in/sample.csv"', '{ path = "in/sample.csv", seperator = ";" }', 2, ["`separator`"]),
        (
            "[outputs]",
            "[steps.q]\ncall = 'sql'\nquery = \"FROM read_csv('a')\"\n[outputs]",
            2,
            ["own inputs"],
        ),
        ('= "estimates"', '= "fit"', 2, ["no table"]),
        ("a.parquet", "a.json", 2, [".xlsx"]),
        ("out/a.parquet", "out/../in/sample.csv", 2, ["is an input"]),
        ("out/a.parquet", "in/census/9.parquet", 2, ["the next time"]),
        ("out/a.parquet", "job.toml/a.csv", 5, ["in its way"]),
        ("[inputs]", 'manifest = "job.toml"\n[inputs]', 2, ["is an input"]),
        ("[outputs]", '[outputs]\n"./out/a.parquet" = "sample"', 2, ["twice"]),
    ],
)
def test_the_check_finds_a_fault_and_a_run_writes_nothing(job, command, old, new, code, words):
    for name in ["check", "run"]:
        got, message = command(name, JOB.replace(old, new, 1))
        assert (got, message.count("\n"), message[:7]) == (code, 1, "error: "), message
        assert all(word in message for word in words), message
    assert not (job.parent / "out").exists()


@pytest.mark.parametrize(
    ("sample", "code", "words"),
    [
        (poke(SAMPLE, "y", None), 3, "1 null"),
        (SAMPLE.with_columns(x2=pl.col("x1")), 4, "collinear"),
    ],
)
def test_only_a_run_finds_the_faults_of_values(job, command, sample, code, words):
    sample.write_csv(job.parent / "in" / "sample.csv")
    assert command("check") == (0, "")
    got, message = command("run")
    assert (got, words in message) == (code, True)
