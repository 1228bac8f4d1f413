"""The examples of the documentation run, and so does the demo."""

import re

import polars as pl
import pytest
from polars_sae._cli import main
from support import ROOT

EXAMPLE = re.compile(r"^```python\n(.*?)^```\n(?:\n```text\n(.*?)^```)?", re.DOTALL | re.MULTILINE)
PAGES = [ROOT / "README.md", *sorted((ROOT / "docs").glob("*.md"))]


@pytest.fixture(autouse=True)
def _in_a_copy_of_the_project(tmp_path, monkeypatch):
    (tmp_path / "data").symlink_to(ROOT / "data")
    monkeypatch.chdir(tmp_path)


@pytest.mark.parametrize(
    "page", [page for page in PAGES if "```python" in page.read_text()], ids=lambda page: page.name
)
def test_examples_run_and_print_what_is_shown(page, capsys):
    names = {}
    for code, shown in EXAMPLE.findall(page.read_text()):
        exec(code, names)
        printed = capsys.readouterr().out
        if shown:
            assert printed.split() == shown.split()
    assert "sae" in names


def test_the_demo_beats_the_sample_means_and_meets_its_benchmark():
    assert main(["demo", "build"]) == 0
    result = pl.read_parquet("build/county_scores.parquet")
    schools = pl.read_csv("data/schools.csv").group_by("county").agg(truth=pl.mean("api00"))
    assert result.height == schools.height == 57

    sample = pl.read_csv("data/schools_stratified.csv")
    state = (sample["api00"] * sample["pw"]).sum() / sample["pw"].sum()
    assert (result["published"] * result["size"]).sum() / 6194 == pytest.approx(state)
    errors = (pl.col("direct", "published") - pl.col("truth")).abs().mean()
    direct, published = result.filter("sampled").join(schools, on="county").select(errors).row(0)
    assert published < direct / 2


@pytest.mark.parametrize(
    "page", [page for page in PAGES if "```toml" in page.read_text()], ids=lambda page: page.name
)
def test_job_files_run(page, tmp_path):
    (tmp_path / "job.toml").write_text(
        re.findall(r"```toml\n(.*?)```", page.read_text(), re.DOTALL)[0]
    )
    assert main(["run", "job.toml"]) == 0
