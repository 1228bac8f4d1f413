"""Any job file gives a result or an error of ours."""

import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from polars_sae._cli import main
from support import quietly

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
