"""Files as people save them give what a clean file gives, or a message that says why not."""

import contextlib
import gzip
import json

import numpy as np
import openpyxl
import pandas as pd
import pytest
from helpers import schools_model, unwarned
from hypothesis import given
from hypothesis import strategies as st

import bayeskit as bk
from bayeskit.tables import sources

CLEAN = "school,ses,score\n007,-0.5,1234.5\nNA,1.25,48\nÉcole Nord,0,51.25\n"
EXPECTED = pd.DataFrame({"school": ["007", "NA", "École Nord"], "ses": [-0.5, 1.25, 0], "score": [1234.5, 48, 51.25]})
SAVED = {
    "bom": CLEAN.encode("utf-8-sig"),
    "utf16": CLEAN.encode("utf-16"),
    "utf16 without a mark": CLEAN.encode("utf-16-be"),
    "crlf": CLEAN.replace("\n", "\r\n").encode(),
    "cr": CLEAN.replace("\n", "\r").encode(),
    "gzip": gzip.compress(CLEAN.encode()),
    "tabs": CLEAN.replace(",", "\t").encode(),
    "semicolons": CLEAN.replace(",", ";").replace(".", ",").replace("1234", "1.234").encode(),
    "excel hint": ("sep=|\n" + CLEAN.replace(",", "|")).encode(),
    "thousands": CLEAN.replace("1234.5", '"1,234.5"').encode(),
    "narrow space and true minus": CLEAN.replace("1234", "1\u202f234").replace("-", "\u2212").encode(),
    "title": ("Scores, by school\n\nExported 2020,,\n" + CLEAN).encode(),
    "no-break space": CLEAN.replace(" ", "\u00a0").encode(),
    "blank rows": CLEAN.replace("\n", "\n\n,,\n").encode(),
    "spaces": CLEAN.replace(",", " , ").encode(),
    "trailing commas": CLEAN.replace("\n", ",\n").encode(),
    "comment header": '# A survey\n# school ses score\n007 -0.5 1234.5\nNA  1.25 48\n"École Nord" 0 51.25\n'.encode(),
    "stan json": json.dumps(EXPECTED.to_dict("list")).encode(),
}


@pytest.fixture
def saved(tmp_path):
    def save(content, name="table.csv"):
        (tmp_path / name).write_bytes(content if isinstance(content, bytes) else content.encode())
        return tmp_path / name

    return save


def assert_reads_as_clean(path):
    pd.testing.assert_frame_equal(bk.read_table(path), EXPECTED)
    assert schools_model()._bind(path).digest() == schools_model()._bind(EXPECTED).digest()


@pytest.mark.parametrize("how", SAVED)
def test_text_variants(saved, how):
    assert_reads_as_clean(saved(SAVED[how]))


def test_parquet_and_a_workbook_with_a_title(tmp_path):
    EXPECTED.to_parquet(tmp_path / "t.parquet")
    assert_reads_as_clean(tmp_path / "t.parquet")
    book = openpyxl.Workbook()
    for row in [["Scores"], [], list(EXPECTED), [7, -0.5, 1234.5], ["NA", "1.25", 48], ["École Nord", 0, 51.25]]:
        book.active.append([None, *row])
    book.active["B4"].number_format = "000"
    book.save(tmp_path / "t.xlsx")
    assert_reads_as_clean(tmp_path / "t.xlsx")
    with pytest.raises(bk.DataError, match="no sheet 'Other'"):
        bk.read_table(tmp_path / "t.xlsx", sheet="Other")


def test_a_legacy_code_page_is_announced(saved):
    with pytest.warns(bk.BayeskitWarning, match="Windows-1252.*'École'.*encoding="):
        assert_reads_as_clean(saved(CLEAN.encode("cp1252")))
    assert bk.read_table(saved("a,b\nЮг,1\n".encode("cp1251")), encoding="cp1251")["a"][0] == "Юг"


def test_a_row_of_totals_is_announced(saved):
    with pytest.warns(bk.BayeskitWarning, match="Line 5.*totals"):
        bk.read_table(saved(CLEAN + "Total,0.75,1333.75\n"))


def test_header_case_does_not_matter_unless_it_is_all_that_differs(saved):
    assert schools_model()._bind(saved(CLEAN.replace("ses,score", "SES,Score"))).values["ses"][1] == 1.25
    with pytest.raises(bk.DataError, match="More than one column"):
        schools_model()._bind(saved("school,SES,Ses,score\na,1,2,3\n"))


@pytest.mark.parametrize("spelling", ["", "NA", "n/a", "NaN", "NULL", ".", "-", "#N/A", "None"])
def test_spellings_of_a_missing_value(saved, spelling):
    path = saved(CLEAN.replace("1.25,48", f"{spelling},48"))
    assert np.isnan(bk.read_table(path)["ses"][1])
    with pytest.raises(bk.DataError, match=r"'ses'.*missing value in row 2 \(line 3\)"):
        schools_model().fit(path)


def test_an_ambiguous_separator_is_named(saved):
    path = saved("a;b\nx;1,234\ny;5,678\n")
    with pytest.raises(bk.DataError, match="1,234.*decimal or a thousands.*decimal="):
        bk.read_table(path)
    assert [bk.read_table(path, decimal=mark)["b"][0] for mark in ".,"] == [1234, 1.234]


@pytest.mark.parametrize(
    ("content", "message"),
    [
        ("", "is empty"),
        ("a,b\n1,2\n3\n4,5\n", "Line 3.*1 cells"),
        ("a,b\n1,2\n3,4,5\n6,7\n", "Line 3.*3 cells"),
        ('a,b\n1,2\n"3,4\n5,6\n', "quotation mark"),
        ("a,a\n1,2\n", "More than one column"),
        ('{"a": [1, 2', "not valid JSON"),
        (b"PK\x03\x04junk", "xlsx"),
        (b"PAR1junk", "Parquet"),
        (b"\x89PNG\r\n\x1a\n\0\0\0\rIHDR" + bytes(range(200)), "not a text table"),
    ],
)
def test_broken_files(saved, content, message):
    with pytest.raises(bk.DataError, match=message):
        bk.read_table(saved(content))


def test_a_missing_or_oversized_file(saved, monkeypatch):
    with pytest.raises(bk.DataError, match="Cannot read nowhere.csv"):
        bk.read_table("nowhere.csv")
    monkeypatch.setattr(sources, "MAX_BYTES", 1000)
    for content in (b"a\n" * 1000, gzip.compress(b"a\n" * 1000)):
        with pytest.raises(bk.DataError, match="more than the limit"):
            bk.read_table(saved(content))


@given(
    st.lists(
        st.tuples(st.floats(allow_nan=False, allow_infinity=False), st.integers(-(10**9), 10**9)),
        min_size=1,
        max_size=6,
    ),
    st.sampled_from(",;\t "),
)
def test_numbers_come_back_exactly(tmp_path_factory, rows, delimiter):
    frame, path = pd.DataFrame([(0.25, 1), *rows], columns=["x", "n"]), tmp_path_factory.mktemp("t") / "t.txt"
    frame.to_csv(path, sep=delimiter, decimal="," if delimiter == ";" else ".", index=False)
    pd.testing.assert_frame_equal(bk.read_table(path), frame, check_exact=True)


def test_bad_bytes_give_a_data_error_or_a_table(saved, tmp_path):
    EXPECTED.to_excel(tmp_path / "t.xlsx", index=False)
    rng, read = np.random.default_rng(1), 0
    for original in [*SAVED.values(), EXPECTED.to_parquet(), (tmp_path / "t.xlsx").read_bytes()] * 15:
        damaged = bytearray(original[: rng.integers(len(original) // 2, 2 * len(original))])
        for position in rng.integers(len(damaged), size=3):
            damaged[position] = rng.choice([*b',;"#\n .', rng.integers(256)])
        with unwarned(), contextlib.suppress(bk.DataError):
            read += isinstance(bk.read_table(saved(bytes(damaged))), pd.DataFrame)
    assert read > 10
