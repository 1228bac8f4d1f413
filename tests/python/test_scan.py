"""Files as people save them give what the clean file gives: see `docs/files.md`."""

import datetime
import gzip

import openpyxl
import polars as pl
import polars_sae as sae
import pyreadstat
import pytest
import xlwt
from hypothesis import given
from hypothesis import strategies as st
from polars.testing import assert_frame_equal
from support import ROOT, quietly, refused

CLEAN = pl.DataFrame(
    {
        "county": ["01001", "01003", "12005", "02010"],
        "name": ["Côte d'Or", 'The "Bay", north', None, "São Tomé"],
        "mean_income": [1234.5, -0.125, None, 1e-7],
        "n": [3, None, 12000, 0],
    }
)
TEXT = CLEAN.write_csv()
HEADER, BODY = TEXT.split("\n", 1)
EUROPEAN = CLEAN.write_csv(separator=";", decimal_comma=True)


@pytest.fixture
def scan(tmp_path):
    def scan(content, name="data.csv", **options):
        (tmp_path / name).write_bytes(content.encode() if isinstance(content, str) else content)
        return sae.scan(tmp_path / name, **options).collect()

    return scan


VARIANTS = {
    "clean": TEXT,
    **{
        name: TEXT.encode(name)
        for name in ["utf-8-sig", "utf-16", "utf-16-le", "utf-16-be", "utf-32"]
    },
    "crlf": TEXT.replace("\n", "\r\n"),
    "cr": TEXT.replace("\n", "\r"),
    "no last newline": TEXT.rstrip(),
    "gzip": gzip.compress(TEXT.encode()),
    "semicolons": EUROPEAN,
    "thousands": EUROPEAN.replace("1234,5", "1.234,5").replace("12000", "12.000"),
    "spaces in numbers": EUROPEAN.replace("1234,5", "1\u00a0234,5").replace("12000", "12 000"),
    "quoted thousands": TEXT.replace("1234.5", '"1,234.5"').replace("12000", '"12,000"'),
    "quoted decimal commas": CLEAN.write_csv(decimal_comma=True),
    "minus sign": TEXT.replace("-0.125", "\u22120.125"),
    "unicode text": CLEAN.write_csv(separator="\t").encode("utf-16"),
    "bars": CLEAN.write_csv(separator="|"),
    "declared": "sep=;\n" + EUROPEAN,
    "all quoted": CLEAN.write_csv(quote_style="always"),
    "title": "Incomes, 2024\n\n" + TEXT,
    "padded title": "Incomes;;;\nSource: survey;;;\n;;;\n" + EUROPEAN,
    "title with a comma": "Incomes, 2024\n" + EUROPEAN,
    "empty rows": "\n" + TEXT.replace("\n", "\n\n") + ",,,\n  \n",
    "empty columns": "".join(f",{line},,\n" for line in TEXT.splitlines()),
    "trailing separator": HEADER + "\n" + BODY.replace("\n", ",\n"),
    "headers": " County ,NAME,Mean  Income, N\n" + BODY,
    "padded cells": TEXT.replace("01003,", " 01003 , ").replace(",3\n", ", 3 \n"),
    **{f"missing {mark}": CLEAN.write_csv(null_value=mark) for mark in ["NA", ".", "#N/A"]},
}


@pytest.mark.parametrize("variant", VARIANTS)
def test_a_variant_gives_the_clean_table(scan, variant):
    assert_frame_equal(scan(VARIANTS[variant]), CLEAN, check_exact=True)


def test_a_code_page_is_never_taken_in_silence(scan):
    with pytest.warns(sae.SaeWarning, match='line 2 has "Côte".*encoding="cp1252"'):
        assert_frame_equal(scan(TEXT.encode("cp1252")), CLEAN)
    assert_frame_equal(scan(TEXT.encode("cp1252"), encoding="cp1252"), CLEAN)
    russian = "a,b\n1,x\n2,Москва\n".encode("cp1251")
    with refused(sae.FileError, "line 3", "`encoding`"):
        scan(russian)
    assert scan(russian, encoding="cp1251")["b"][1] == "Москва"


@pytest.mark.parametrize(("last", "value"), [("2,5", 2.5), ("007", "007")])
def test_the_last_of_a_million_rows_counts_for_the_type(scan, last, value):
    assert scan("a;b\n" + "1;2\n" * 1_000_001 + f"1;{last}\n")["b"][-1] == value


@pytest.mark.parametrize(
    ("content", "words", "options", "values"),
    [
        ("a;b\nx;1.234\ny;12\n", ['"1.234" in row 2', "decimal"], {"decimal": ","}, [1234, 12]),
        ("a;b\nx;1.234\ny;12\n", ["decimal"], {"decimal": "."}, [1.234, 12]),
        ('a,b\nx,"1,234"\ny,12\n', ["decimal"], {"decimal": "."}, [1234, 12]),
        ("a,b\nx,1\ny,2\nz,n.d.\n", ['"n.d." in row 4'], {"null_values": "n.d."}, [1, 2, None]),
        ("a,b\nx,1\ny,-\nz,-\n", ["null_values"], {"null_values": ["-"]}, [1, None, None]),
        ("a,b\nx,19\ny,2A\nz,21\n", ["types"], {"types": {"B": "text"}}, ["19", "2A", "21"]),
        ("a,b\nx,5%\ny,6%\n", ['"5%"'], {"types": {"b": "text"}}, ["5%", "6%"]),
        ("a,b\nx,ZA\ny,NA\n", ["code or a missing"], {"types": {"b": "text"}}, ["ZA", "NA"]),
        ("a,b\nx,ZA\ny,NA\n", ["null_values"], {"null_values": ["NA"]}, ["ZA", None]),
        ("a,b\nx,1\ny,2\nTotal,3\n", ["last_row=3"], {"last_row": 3}, [1, 2]),
        ("a,b,c\nx,1,1\ny,2,1\n,,\nSource: us,,\n", ["last_row=3"], {"last_row": 3}, [1, 2]),
        ("a,b,c\nx,1,1\ny,2,1\nSource: us\n", ["line 4", "last_row"], {"last_row": 3}, [1, 2]),
        ("Table,Incomes\na,b\nx,1\ny,2\n", ["header_row"], {"header_row": 2}, [1, 2]),
        ("Income,by,\narea,b,2024\nx,1,2\ny,2,4\n", ["header_row"], {"header_row": 2}, [1, 2]),
        ("a,b\nx,1\ny,2\nTotal,3\nSource: us,\n", ["last_row=3"], {"last_row": 3}, [1, 2]),
        ("a,b\nx,1\ny,2\n\nSource: us,\n", ["last_row=3"], {"last_row": 3}, [1, 2]),
        ("a\tb\n0,5\t1.234\n1,5\t8\n", ["decimal"], {"decimal": ","}, [1234, 8]),
        (
            "a;b\n1.1;1,234\n2.3;8\n",
            ["decimal"],
            {"decimal": ",", "types": {"a": "text"}},
            [1.234, 8],
        ),
        ("a,b\nx,01.5\ny,10.5\n", ["number or a code"], {"types": {"b": "number"}}, [1.5, 10.5]),
        ("a,b\nx,10\ny,1E1\n", ['"1E1" in row 3'], {"types": {"b": "number"}}, [10, 10]),
        ("a,b\nx,10\ny,1E1\n", ["or a code"], {"types": {"b": "text"}}, ["10", "1E1"]),
        ("a,b\nx,-9\ny,1e1\n", ["or a code"], {"types": {"b": "text"}}, ["-9", "1e1"]),
        (
            "a,b\nx,1\nx,-9.0\nx,:\nx,-\nx,:\n",
            ["null_values"],
            {"null_values": [":", "-", -9]},
            [1, *[None] * 4],
        ),
        ("b\n1,5\n2,5\n", ["separator"], {"separator": ";"}, [1.5, 2.5]),
        ("a,c;b\nx,y;1\nz,w;2\n", ["separator"], {"separator": ";"}, [1, 2]),
    ],
)
def test_a_doubt_names_the_setting_that_settles_it(scan, content, words, options, values):
    with refused(sae.SaeError, *words, in_query=True):
        scan(content)
    assert scan(content, **options)["b"].to_list() == values


def test_a_doubt_is_no_error_until_its_column_is_used(tmp_path):
    (tmp_path / "a.csv").write_text("a,b\n1,1\n2,5+\n")
    assert sae.scan(tmp_path / "a.csv").select("a").collect()["a"].to_list() == [1, 2]
    with refused(sae.DataError, '"5+"', in_query=True):
        sae.Survey(sae.scan(tmp_path / "a.csv")).mean("b")


@pytest.mark.parametrize(
    ("content", "words"),
    [
        ("", ["empty"]),
        ("a,b,c\n1,2,3\n1,2", ["2 fields in line 3"]),
        ("a,b\n1,2\n1,2\n1,2,3\n", ["3 fields in line 4"]),
        ('a,b\n1,2\n1,"2\n3,4\n', ["quote", "line 3"]),
        ("a,a\n1,2\n", ["2 columns named `a`"]),
        ("1,2\n3,4\n", ["header"]),
        (b"PK\x03\x04...", ['format="excel"']),
    ],
)
def test_a_broken_file_is_refused(scan, content, words):
    with refused(sae.FileError, "data.csv", *words):
        scan(content)


def test_types_and_names(scan):
    table = scan(
        ",n,N,Zone[North],when,ok,id,size,note\n"
        '0,1,2,.5,2024-01-31,TRUE,12345678901234567890,05,5" pipe\n'
        '1,1,2,1e3,2024-02-29,false,1,10,"two\nlines"\n',
        types={"size": "number"},
    )
    assert table.columns[:4] == ["column_1", "n", "N", "zone[North]"]
    first = (0, 1, 2, 0.5, datetime.date(2024, 1, 31), True, "12345678901234567890", 5, '5" pipe')
    assert table.row(0) == first
    assert table["note"][1] == "two\nlines"
    assert scan('"","x"\n"Alameda",1.5\n"Butte",2\n').rows() == [("Alameda", 1.5), ("Butte", 2)]
    assert scan("a,b\n").shape == (0, 2)


@given(
    st.lists(
        st.tuples(
            st.from_regex(r"0[0-9]{1,4}", fullmatch=True),
            st.from_regex(r'x[a-z ,;|\t"\né]{0,6}z', fullmatch=True),
            st.none() | st.floats(allow_nan=False, allow_infinity=False),
        ),
        min_size=1,
    ),
    st.sampled_from([(",", False), (";", True), ("\t", False)]),
)
def test_what_polars_writes_comes_back(tmp_path_factory, rows, dialect):
    table = pl.DataFrame(rows, {"a": pl.String, "b": pl.String, "c": pl.Float64}, orient="row")
    path = tmp_path_factory.getbasetemp() / "any.csv"
    table.write_csv(path, separator=dialect[0], decimal_comma=dialect[1], quote_style="non_numeric")
    assert sae.scan(path).collect().rows() == table.rows()


@given(st.text('a1 ,;."\n\r\t\0é', max_size=30))
def test_any_text_gives_a_table_or_our_error(tmp_path_factory, text):
    path = tmp_path_factory.getbasetemp() / "any.csv"
    path.write_bytes(text.encode())
    try:
        with quietly():
            assert sae.scan(path).collect().width > 0
    except sae.SaeError:
        return


def test_globs_and_partitions(tmp_path):
    for name, part in [("a.csv", CLEAN[:2]), ("b.csv", CLEAN[2:3, ::-1]), ("c.csv", CLEAN[3:])]:
        part.write_csv(tmp_path / name)
    assert_frame_equal(sae.scan(tmp_path / "*.csv").collect(), CLEAN)

    table = CLEAN.with_columns(year=pl.lit(2024, pl.Int64))
    for (county,), part in table.group_by("county"):
        folder = tmp_path / "hive [1]" / "year=2024" / f"county={county}"
        folder.mkdir(parents=True)
        part.drop("county", "year").write_parquet(folder / "0.parquet")
    (tmp_path / "hive [1]" / "_temporary").mkdir()
    table.write_parquet(tmp_path / "hive [1]" / "_temporary" / "0.parquet")
    for path in ["hive [1]", "hive*/**/*.parquet"]:
        read = sae.scan(tmp_path / path).collect()
        assert_frame_equal(read, table, check_row_order=False, check_column_order=False)
    with refused(sae.FileError, "several formats"):
        sae.scan(tmp_path)
    with refused(sae.FileError, "does not exist", "did you mean `a.csv`"):
        sae.scan(tmp_path / "A.csv.")
    with refused(sae.FileError, "no files"):
        sae.scan(tmp_path / "*.dta")


@pytest.mark.parametrize("format", ["csv", "parquet"])
def test_partitions_are_the_folders_below_the_path(tmp_path, format):
    folder = tmp_path / "run=9" / "data"
    for key in ["01", "a%2Fb"]:
        (folder / f"key={key}" / "n=5").mkdir(parents=True)
        getattr(CLEAN, f"write_{format}")(folder / f"key={key}" / "n=5" / f"0.{format}")
    expected = pl.concat(CLEAN.with_columns(key=pl.lit(key)) for key in ["01", "a/b"])
    assert_frame_equal(sae.scan(folder).collect(), expected)
    assert_frame_equal(sae.scan(folder / "key=01" / "*" / "*").collect(), expected[:4])


@pytest.mark.parametrize(
    ("name", "write"),
    [
        ("a.parquet", pl.DataFrame.write_parquet),
        ("a.arrow", pl.DataFrame.write_ipc),
        ("a.arrows", pl.DataFrame.write_ipc_stream),
        ("a.DTA", lambda table, path: pyreadstat.write_dta(table, str(path))),
        ("a.sav", lambda table, path: pyreadstat.write_sav(table, str(path))),
        ("a.xpt", lambda table, path: pyreadstat.write_xport(table, str(path))),
    ],
)
def test_formats_with_types_of_their_own(tmp_path, name, write):
    write(CLEAN, tmp_path / name)
    assert_frame_equal(sae.scan(tmp_path / name).collect(), CLEAN)
    with refused(sae.OptionError, "`sheet`", "does not apply"):
        sae.scan(tmp_path / name, sheet="a")
    (tmp_path / name).write_bytes((tmp_path / name).read_bytes()[:90])
    with refused(sae.FileError, name):
        sae.scan(tmp_path / name)


def test_value_labels_and_declared_missing_values(tmp_path):
    path, table = tmp_path / "a.sav", pl.DataFrame({"school": [2.0, 1.0, 9.0, 3.0]})
    labels = {"school": {1: "primary", 2: "higher"}}
    pyreadstat.write_sav(table, path, variable_value_labels=labels, missing_ranges={"school": [9]})
    assert sae.scan(path).collect()["school"].to_list() == [2, 1, None, 3]
    pyreadstat.write_sav(table, tmp_path / "b.sav", variable_format={"school": "N3"})
    assert sae.scan(tmp_path / "b.sav").collect()["school"][0] == "002"
    school = sae.scan(path, labels="school").collect()["school"]
    assert school.to_list() == ["higher", "primary", None, "3"]
    assert school.dtype == pl.Enum(["primary", "higher", "3"])


def workbook(path, **sheets):
    book = openpyxl.Workbook()
    for name, rows in sheets.items():
        sheet = book.create_sheet(name)
        for row in rows:
            sheet.append(row)
    for cell in sheet["A"]:
        cell.number_format = "00000_ ;@"
    book.save(path)
    return path


def test_workbooks(tmp_path):
    rows = [[int(county), *rest] for county, *rest in CLEAN.rows()]
    rows[2][2], header = "NA", ["County", "Name ", "Mean income", "N"]
    path = workbook(tmp_path / "a.xlsx", data=[["Incomes"], [], header, *rows[:2], [], *rows[2:]])
    assert_frame_equal(sae.scan(path).collect(), CLEAN, check_exact=True)

    workbook(path, notes=[["Made by hand"]], data=[header, *rows])
    assert_frame_equal(sae.scan(path).collect(), CLEAN)
    workbook(path, notes=[["Made", "by hand"]], data=[header, *rows])
    with refused(sae.FileError, "`notes`, `data`", "`sheet`"):
        sae.scan(path)
    assert_frame_equal(sae.scan(path, sheet="data").collect(), CLEAN)

    with refused(sae.FileError, "formula", "B3"):
        sae.scan(workbook(path, data=[["a", "b"], [1, 2], [2, "=1+1"]]))
    with refused(sae.DataError, "#DIV/0!", in_query=True):
        sae.scan(workbook(path, data=[["a", "b"], [1, 2], [2, "#DIV/0!"]])).collect()

    workbook(path, data=[["number", "text"], [1.234, "1.234"], [1.5, "12"]])
    with refused(sae.DataError, "`text`", "decimal", in_query=True):
        sae.scan(path).collect()
    assert sae.scan(path, decimal=",").collect().rows() == [(1.234, 1234), (1.5, 12)]
    assert (
        sae.scan(path, types={"number": "text", "text": "text"}).collect().row(0) == ("1.234",) * 2
    )


def test_old_workbooks(tmp_path):
    book, path = xlwt.Workbook(), tmp_path / "a.xls"
    book.add_sheet("notes").write(0, 0, "Made by hand")
    sheet = book.add_sheet("data")
    for j, name in enumerate([*CLEAN.columns, "day", "urban", "share", "hour"], 1):
        sheet.write(2, j, name)
    day = datetime.date(2024, 2, 29)
    for i, (county, *rest) in enumerate(CLEAN.rows(), 3):
        sheet.write(i, 1, int(county), xlwt.easyxf(num_format_str="00000"))
        for j, value in enumerate(rest, 2):
            sheet.write(i, j, value)
        sheet.write(i, 5, day, xlwt.easyxf(num_format_str="DD/MM/YYYY"))
        sheet.write(i, 6, True)
        sheet.write(i, 8, datetime.time(8, 30), xlwt.easyxf(num_format_str="hh:mm"))
    sheet.write(3, 7, 0.5)
    sheet.row(4).set_cell_error(7, "#DIV/0!")
    book.save(path)
    expected = CLEAN.with_columns(day=day, urban=True, hour=pl.lit("08:30:00"))
    assert_frame_equal(sae.scan(path).drop("share").collect(), expected, check_exact=True)
    with refused(sae.DataError, "#DIV/0!", "row 5", in_query=True):
        sae.scan(path).collect()
    assert (
        sae.scan(path.rename(tmp_path / "a.dat"), format="excel").select("n").collect().height == 4
    )


@pytest.mark.parametrize(
    ("number_format", "values"),
    [
        *(
            (each, ["01001", "06037"])
            for each in ["[$-409]00000", "0####", "#00000", r"00\.000", '"0"#', r"\0General"]
        ),
        (r"00\-000", ["01-001", "06-037"]),
        (r"[<=5000]00000;00000\-0000", ["01001", "00000-6037"]),
        *((each, [1001, 6037]) for each in ["00.00", "#,##0", "# ##0", '0"000"', "00", "00%", "@"]),
    ],
)
def test_a_format_gives_a_code_its_zeros_and_leaves_a_number_alone(tmp_path, number_format, values):
    book = openpyxl.Workbook()
    for row in [["a", "b"], [1001, 1], [6037, 2]]:
        book.active.append(row)
    for cell in book.active["A"]:
        cell.number_format = number_format
    book.save(tmp_path / "a.xlsx")
    assert sae.scan(tmp_path / "a.xlsx").collect()["a"].to_list() == values


def test_a_hidden_sheet_is_read_only_by_name(tmp_path):
    book, path = openpyxl.Workbook(), tmp_path / "a.xlsx"
    for row in [["a", "b"], [1, 2]]:
        book.active.append(row)
    book.active.sheet_state = "hidden"
    book.active = book.create_sheet("empty")
    book.save(path)
    with refused(sae.FileError, "empty"):
        sae.scan(path)
    assert sae.scan(path, sheet="Sheet").collect().rows() == [(1, 2)]


@pytest.mark.parametrize("name", ["clean.sas7bdat", "clean.ods"])
def test_files_that_r_wrote(scan, name):
    content = (ROOT / "tests" / "python" / "files" / name).read_bytes()
    assert_frame_equal(scan(content, name), CLEAN)
    with refused(sae.FileError, name):
        scan(content[: len(content) // 2], name)


def test_a_portable_spss_file(tmp_path):
    table = CLEAN.select(COUNTY="county", INCOME="mean_income", N="n")
    pyreadstat.write_por(table, str(tmp_path / "a.por"))
    assert_frame_equal(sae.scan(tmp_path / "a.por").collect(), table)
