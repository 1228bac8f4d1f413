"""What is too large is refused before it is tried: see `docs/limits.md`."""

import re

import polars as pl
import polars_sae as sae
import pytest
from fits import schools
from polars_sae._cli import main
from support import refused, run_python

#: In a process with 6 GB, where an attempt would end in an abort.
REFUSALS = """
import resource, numpy as np, polars as pl, polars_sae as sae
rows = pl.int_range(1_000_000)
data = pl.select(area=rows % 5000, own=rows, y=(rows % 7).cast(float), flag=rows % 2,
                 one=rows * 0 + 1, id=rows.cast(str), many=(rows % 900).cast(str))
resource.setrlimit(resource.RLIMIT_DATA, (6 << 30, 6 << 30))
unit, direct = dict(y="y", area="area"), dict(y="y", variance="one", area="own")
for x in ["id", "many"]:
    for call in [
        lambda: sae.NestedError.fit(data, y="y", area="own", x=x),
        lambda: sae.NestedError.fit(data, **unit, x=x, weight="one"),
        lambda: sae.area_moments(data, **unit, x=x).lazy().collect(),
        lambda: sae.FayHerriot.fit(data, **direct, x=x),
        lambda: sae.PoissonGamma.fit(data, y="y", exposure="one", area="own", x=x),
        lambda: sae.LogisticMixed.fit(data, y="flag", area="area", x=x),
        lambda: sae.MQuantile.fit(data, **unit, x=x),
        lambda: sae.bayes.Multilevel.fit(data, **unit, x=x),
        lambda: sae.Survey(data).greg("y", x=x, by="area", census=data),
    ]:
        try:
            call()
        except (sae.SaeError, pl.exceptions.ComputeError) as error:
            print(repr(str(error)))
"""


def test_an_identifier_or_a_vast_table_of_terms_is_refused():
    messages = run_python(REFUSALS).splitlines()
    assert len(messages) == 18
    assert all(re.search("`id` has at least .* levels.*identifier", each) for each in messages[:9])
    assert all(re.search("too large.*`many` has 900", each) for each in messages[9:])


@pytest.mark.parametrize("count", [0, -1, 1_000_001, 2**64, 1.5])
def test_a_count_of_replicates_has_limits(count):
    with refused(sae.OptionError, "`replicates`"):
        schools().predict(census=pl.DataFrame(), mse="bootstrap", replicates=count)


def test_a_vast_file_is_not_read_to_find_that_it_is_wrong(tmp_path, capsys):
    path = tmp_path / "vast"
    for start, words in [(b"PAR1", "not a saved fit"), (b"polars-sae fit\r\n", "larger than")]:
        with path.open("wb") as file:
            file.write(start)
            file.truncate(20 << 30)
        with refused(sae.FileError, words):
            sae.load(path)
    assert main(["check", str(path)]) == 2
    assert "larger than" in capsys.readouterr().err
    path.unlink()
