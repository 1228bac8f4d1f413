import pytest
from hypothesis import Phase, settings
from job_support import CENSUS, JOB, SAMPLE
from polars_sae._cli import main
from support import areas

# Shrinking a failure takes minutes, and the examples are small as they come.
settings.register_profile(
    "seeded",
    derandomize=True,
    deadline=None,
    database=None,
    max_examples=60,
    phases=[Phase.explicit, Phase.generate],
)
settings.load_profile("seeded")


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
