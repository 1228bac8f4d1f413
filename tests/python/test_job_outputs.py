"""A job's outputs replace no input, run no formula, and survive a kill or a full disk."""

import os
import signal
import time

import openpyxl
import polars as pl
import polars_sae as sae
import pytest
from job_support import JOB, start


def test_an_output_that_links_to_an_input_is_refused(job, command):
    for link in [os.link, os.symlink]:
        link(job.parent / "in" / "sample.csv", job.parent / f"{link.__name__}.csv")
        assert (
            "is an input" in command("run", JOB.replace("out/a.parquet", f"{link.__name__}.csv"))[1]
        )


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
