"""The command line: see `docs/jobs.md`."""

import json
import os
import pty
import signal
import subprocess
import sys
import time
from pathlib import Path

import openpyxl
import polars as pl
import polars_sae as sae
import pytest
import xxhash
from fits import DIRECT, panel
from hypothesis import given, settings
from hypothesis import strategies as st
from polars_sae._cli import main
from polars_sae._job import run
from polars_sae._job.chain import Chain
from polars_sae._job.log import Log
from support import X, areas, assert_same, counts, lattice, means_of, poke, quietly, units

SAMPLE, CENSUS = units()
INPUTS = """
version = 1
[inputs]
sample = "in/sample.csv"
census = "in/census/*.parquet"
areas = "in/areas.csv"
"""
FIT = """
[steps.fit]
call = "NestedError.fit"
data = "sample"
y = "y"
x = ["x1", "x2", "zone"]
area = "area"
"""
JOB = (
    INPUTS
    + FIT
    + """
[steps.estimates]
call = "fit.predict"
census = "census"

[outputs]
"out/a.parquet" = "estimates"
"""
)


@pytest.fixture
def job(tmp_path):
    """The job file, beside its inputs, in a folder whose name could pass for a glob."""
    folder = tmp_path / "q [1]"
    (folder / "in" / "census").mkdir(parents=True)
    SAMPLE.write_csv(folder / "in" / "sample.csv")
    areas().write_csv(folder / "in" / "areas.csv")
    for i, part in enumerate(CENSUS.iter_slices(200)):
        part.write_parquet(folder / "in" / "census" / f"{i}.parquet")
    (folder / "job.toml").write_text(JOB)
    return folder / "job.toml"


@pytest.fixture
def command(job, capsys):
    def command(name, text=None):
        if text is not None:
            job.write_text(text)
        return main([name, str(job)]), capsys.readouterr().err

    return command


def output(job, name="a.parquet"):
    return pl.read_parquet(job.parent / "out" / name, glob=False)


def manifest(job):
    return json.loads((job.parent / "out" / "job.manifest.json").read_text())


def start(*arguments, prelude="", **options):
    code = f"{prelude}\nimport sys\nfrom polars_sae._cli import main\nsys.exit(main())"
    environment = os.environ | {"PYTHONPATH": str(Path(sae.__file__).parents[1])}
    options = {"stderr": subprocess.PIPE, "stdout": subprocess.PIPE, "text": True} | options
    return subprocess.Popen(
        [sys.executable, "-c", code, *map(str, arguments)], env=environment, **options
    )


def test_a_job_gives_what_the_api_gives(job, command):
    assert command("check") == (0, "")
    assert not (job.parent / "out").exists()
    assert command("run") == (0, "")
    fit = sae.NestedError.fit(SAMPLE, y="y", x=X, area="area")
    assert_same(output(job), fit.predict(census=CENSUS))


def test_messy_files_give_the_same_columns(job, command):
    command("run", JOB.replace('"area"\n', '"Area"\n'))
    clean = output(job)
    messy = SAMPLE.rename(lambda name: f" {name.upper()}").write_csv(
        separator=";", decimal_comma=True
    )
    (job.parent / "in" / "sample.csv").write_bytes(f"Survey\n\n{messy}".encode("utf-16"))
    assert command("run") == (0, "")
    assert clean.columns[0] == "Area"
    assert_same(output(job), clean)


CHAIN = """
[inputs.survey]
path = "in/census"
columns = { w = "k * 10", high = "y > 9", wide = "w + 1" }
filter = "area < 13 AND x2 > 0"
[steps]
design = { call = "Survey", data = "survey", weight = "wide" }
direct = { call = "design.mean", y = "y", by = "area", columns = { direct = "estimate" } }
means = { call = "sql", query = "SELECT area, AVG(x1) AS x1, COUNT(*) AS size FROM census GROUP BY area ORDER BY area" }
both = { call = "join", data = "means", other = "direct", on = "area", columns = { half = "area % 2" } }
smooth = { call = "smooth_variance", data = "both", variance = "mse", n = "n", into = "v" }
model = { call = "fay_herriot", data = "smooth", y = "direct", variance = "v", x = [{ sql = "x1 * 2" }] }
final = { call = "benchmark", data = "model", estimate = "estimate", target = 10, weight = "size", over = "half", into = "published" }
[outputs]
"out/a.parquet" = "final"
"""  # noqa: E501


def test_a_chain_from_direct_estimates_to_a_benchmark(job, command):
    assert command("run", INPUTS + CHAIN) == (0, "")
    rows = CENSUS.filter(pl.col("area") < 13, pl.col("x2") > 0).with_columns(w=pl.col("k") * 10 + 1)
    direct = sae.Survey(rows, weight="w").mean("y", by="area")
    expected = (
        means_of(CENSUS)
        .join(direct, on="area", how="left", maintain_order="left")
        .with_columns(v=sae.smooth_variance("mse", n="n"))
        .select(
            "area", pl.col("size").cast(pl.Int64), sae.fay_herriot("estimate", variance="v", x="x1")
        )
        .unnest("fay_herriot")
        .with_columns(
            published=sae.benchmark("estimate", target=10, weight="size").over(pl.col("area") % 2)
        )
    )
    assert_same(output(job).select(expected.columns), expected, 1e-7)
    assert manifest(job)["inputs"]["survey"]["rows_filtered"] == CENSUS.height - rows.height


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
        'call = "join", data = "robust", other = "gamma", on = "area"',
        'call = "sql", query = "SELECT * FROM robust UNION ALL SELECT * EXCLUDE (shrinkage) FROM estimates"',  # noqa: E501
    ],
)
def test_a_column_that_a_model_lacks_stops_no_job(command, step):
    steps = f"""
        [steps]
        other = {{ call = "ModelBasedDirect.fit", data = "sample", y = "y", area = "area" }}
        robust = {{ call = "other.predict", census = "census" }}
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


def test_a_fit_is_saved_by_one_job_and_used_by_another(job, command):
    assert command("run", JOB + '"out/m.fit" = { from = "fit", rows = false }') == (0, "")
    first = output(job)
    again = JOB.replace(FIT, '[steps.fit]\ncall = "load"\npath = "out/m.fit"\n')
    assert command("run", again) == (0, "")
    assert output(job).equals(first)
    assert manifest(job)["other_files"][0]["path"] == "out/m.fit"
    assert "true or false" in command("run", JOB + '"a.fit" = { from = "fit", rows = "false" }')[1]
    assert "is an input" in command("run", again + '"out/m.fit" = "fit"')[1]
    assert (
        "`mse`"
        in command("check", again.replace('census = "census"', 'census = "census"\nmse = "x"'))[1]
    )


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


def test_an_output_that_links_to_an_input_is_refused(job, command):
    for link in [os.link, os.symlink]:
        link(job.parent / "in" / "sample.csv", job.parent / f"{link.__name__}.csv")
        assert (
            "is an input" in command("run", JOB.replace("out/a.parquet", f"{link.__name__}.csv"))[1]
        )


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


def test_the_manifest(job, command):
    poke(SAMPLE, "y", None, [2, 3]).write_csv(job.parent / "in" / "sample.csv")
    poke(CENSUS[:9], "x1", None).write_parquet(job.parent / "in" / "census" / "more.parquet")
    dropping = JOB.replace('y = "y"', 'y = "y"\nnulls = "drop"')
    code, message = command("run", dropping.replace('= "census"', '= "census"\nnulls = "drop"'))
    record = manifest(job)
    assert (code, record["version"], record["format"]) == (0, sae.__version__, 1)
    assert [step["rows_dropped"] for step in record["steps"].values()] == [2, 1]
    assert record["steps"]["estimates"]["options"]["seed"] == 0
    assert record["steps"]["fit"]["options"]["method"] == "reml"
    [warning] = record["warnings"]
    assert message == f"warning: {warning['in']}: {warning['message']}\n"
    files = [file for each in record["inputs"].values() for file in each["files"]]
    assert len(files) == 6
    for file in [record["job"], *files, *record["outputs"]]:
        content = (job.parent / file["path"]).read_bytes()
        assert (file["bytes"], file["xxh128"]) == (len(content), xxhash.xxh3_128_hexdigest(content))


def test_joins_and_filters_lose_nothing_in_silence(job, command):
    steps = """
        [steps]
        few = { call = "sql", query = "SELECT * FROM areas", filter = "y > 0 AND area > 1" }
        both = { call = "join", data = "few", other = "areas", on = "area", suffix = "_all" }
        [outputs]
        "out/a.parquet" = "both"
    """
    code, message = command("run", INPUTS + steps)
    assert (code, "null in 3 of 30" in message, ": 0, 1, 27, 28, 29" in message) == (0, True, True)
    code, message = command("run", INPUTS + steps.replace('other = "areas"', 'other = "sample"'))
    assert (code, "repeats keys: 1, 2" in message) == (3, True)
    assert "`x1` is in both" in command("check", INPUTS + steps.replace(', suffix = "_all"', ""))[1]


def test_text_is_never_a_formula(job, command):
    texts = ["=1+1", "+a", "-2+3", "@a", "-5", "007", "#N/A!", "plain"]
    table = pl.DataFrame({"=name": texts, "value": -1.5, "id": 2**60}).with_columns(
        level=pl.col("=name").cast(pl.Categorical)
    )
    table.write_parquet(job.parent / "t.parquet")
    text = 'version = 1\ninputs.t = "t.parquet"\n[outputs]\n"t.csv" = "t"\n"t.xlsx" = "t"'
    assert command("run", text) == (0, "")
    written = pl.read_csv((job.parent / "t.csv").read_bytes())
    safe = ["'=1+1", "'+a", "'-2+3", "'@a", *texts[4:]]
    assert written["'=name"].to_list() == written["level"].to_list() == safe
    sheet = openpyxl.load_workbook(job.parent / "t.xlsx")["t"]
    assert [(cell.value, cell.data_type) for cell in sheet["A"]] == [
        (t, "s") for t in ["=name", *texts]
    ]
    assert (sheet["B2"].value, sheet["C2"].value) == (-1.5, str(2**60))
    for name in ["t.csv", "t.xlsx"]:
        assert sae.scan(job.parent / name).select("=name").collect()["=name"].to_list() == texts


def contents(folder):
    return {path.name: path.read_bytes() for path in folder.iterdir()}


@pytest.mark.parametrize("name", ["b.parquet", "b.csv", "b.xlsx"])
def test_a_full_disk_leaves_every_earlier_output(job, command, name):
    command("run", JOB + f'"out/{name}" = "estimates"')
    earlier = contents(job.parent / "out")
    job.write_text(JOB.replace('"x2", ', "") + f'"out/{name}" = "census"')
    limit = "import resource; resource.setrlimit(resource.RLIMIT_FSIZE, (7000, 7000))"
    process = start("run", job, prelude=limit)
    message = process.communicate()[1]
    assert (process.returncode, message.count("\n"), name in message) == (5, 1, True), message
    assert contents(job.parent / "out") == earlier


@pytest.mark.parametrize("stop", [signal.SIGINT, signal.SIGTERM, signal.SIGKILL])
def test_a_kill_during_the_writing_leaves_the_earlier_output(job, command, stop):
    command("run")
    earlier, folder = contents(job.parent / "out"), job.parent / "out"
    many = '[steps.many]\ncall = "sql"\nquery = "SELECT * FROM census CROSS JOIN sample"\n[outputs]'
    job.write_text(JOB.replace('"x2", ', "").replace("[outputs]", many) + '"out/b.xlsx" = "many"')
    process = start(
        "run", job, prelude="import signal; signal.signal(2, signal.default_int_handler)"
    )
    while len(list(folder.glob("*.draft"))) < 2 and process.poll() is None:
        time.sleep(0.01)
    process.send_signal(stop)
    message, now = process.communicate()[1], contents(folder)
    if stop == signal.SIGKILL:
        now = {name: content for name, content in now.items() if not name.endswith(".draft")}
    else:
        assert (process.returncode, message.count("\n")) == (128 + stop, 1)
    assert now == earlier


def test_a_terminal_gets_the_steps_and_a_log_only_the_files(job):
    assert [line.split()[0] for line in start("run", job).communicate()[0].splitlines()] == [
        "wrote"
    ] * 2
    terminal, its_end = pty.openpty()
    start("run", job, stdout=its_end, stderr=its_end).wait()
    assert b"step `estimates`: fit.predict" in os.read(terminal, 4096)


def test_init_writes_a_job_that_runs_and_replaces_nothing(tmp_path):
    assert main(["init", str(tmp_path)]) == main(["run", str(tmp_path / "job.toml")]) == 0
    assert pl.read_csv(tmp_path / "results" / "counties.csv")["published"].count() == 57
    (tmp_path / "job.toml").write_text("mine")
    assert main(["init", str(tmp_path)]) == 5
    assert (tmp_path / "job.toml").read_text() == "mine"


def test_the_job_file_of_format_1_runs(job, command):
    saved = Path(__file__).parents[1] / "formats" / "job-1.toml"
    assert command("run", saved.read_text()) == (0, "")
    assert_same(output(job), sae.FayHerriot.fit(areas(), **DIRECT).predict())


VALUES = '1|-1|1.5|nan|true|""|"a"|"."|"fit"|[]|[1]|[[]]|{}|{ sql = 1 }|2024-01-01|"\\u0000"'


@pytest.fixture(scope="module")
def example(tmp_path_factory):
    folder = tmp_path_factory.mktemp("example")
    main(["init", str(folder)])
    return folder


@settings(max_examples=150)
@given(st.data())
def test_any_value_in_a_job_gives_an_error_of_ours(example, data):
    lines = (example / "job.toml").read_text().splitlines()
    index = data.draw(st.sampled_from([i for i, line in enumerate(lines) if " = " in line]))
    lines[index] = (
        lines[index].partition(" = ")[0] + " = " + data.draw(st.sampled_from(VALUES.split("|")))
    )
    (example / "changed.toml").write_text("\n".join(lines))
    with quietly():
        assert main(["check", str(example / "changed.toml")]) in (0, 2, 3, 5), lines[index]


PIECES = [
    b"",
    b"\0",
    b"\xff",
    b"\n",
    b"[",
    b"]]",
    b"{",
    b'"',
    b"'",
    b".",
    b"=",
    b"\\",
    b"[" * 5000,
    b"9" * 5000,
]


@settings(max_examples=300)
@given(st.data())
def test_any_bytes_in_a_job_give_an_error_of_ours(example, data):
    lines = (example / "job.toml").read_bytes().splitlines(keepends=True)
    text = bytearray(b"".join(line for line in lines if not line.startswith(b"#")))
    place, cut = data.draw(st.integers(0, len(text))), data.draw(st.sampled_from([0, 1, 30]))
    text[place : place + cut] = data.draw(st.sampled_from(PIECES) | st.binary(max_size=3))
    (example / "changed.toml").write_bytes(text)
    with quietly():
        assert main(["check", str(example / "changed.toml")]) in (0, 2, 3, 5), text
