"""Running a job from the command line: see `docs/jobs.md`."""

import os
import pty
from pathlib import Path

import polars as pl
import polars_sae as sae
import xxhash
from fits import DIRECT
from job_support import CENSUS, FIT, INPUTS, JOB, SAMPLE, manifest, output, start
from polars_sae._cli import main
from support import X, areas, assert_same, means_of, poke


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
