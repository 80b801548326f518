"""Exposure files as people save them."""

import json
import warnings

import numpy as np
import openpyxl
import pandas as pd
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from mrf_stats import Exposure, InfeasibleError

CLEAN = "name,flood,fire\nNA,1,0\n007,0.5,1\nZürich,0,1\n"
EXPECTED = Exposure([[1, 0], [0.5, 1], [0, 1]], ["NA", "007", "Zürich"], ["flood", "fire"])
EUROPEAN = CLEAN.replace(",", ";").replace(".", ",")
LONG = "component,factor,loading\nNA,flood,1\n007,flood,0.5\n007,fire,1\nZürich,fire,1\n"


@pytest.fixture(scope="module")
def read(tmp_path_factory):
    folder = tmp_path_factory.mktemp("exposures")

    def from_content(content, name="book.csv", **options):
        (folder / name).write_bytes(content if isinstance(content, bytes) else content.encode())
        return Exposure.read(folder / name, **options)

    return from_content


VARIANTS = {
    "clean": CLEAN,
    "UTF-8 with a byte order mark": CLEAN.encode("utf-8-sig"),
    "UTF-16 with tabs": CLEAN.replace(",", "\t").encode("utf-16"),
    "UTF-16 without a byte order mark": CLEAN.encode("utf-16-le"),
    "CRLF": CLEAN.replace("\n", "\r\n"),
    "CR": CLEAN.replace("\n", "\r"),
    "semicolons and decimal commas": EUROPEAN,
    "declared separator": "sep=;\n" + EUROPEAN,
    "title and blank lines": "Exposures at year end\n\n" + CLEAN + "\n\n",
    "title and empty margins": "Exposures,,,\n,,,\n" + "".join(f",{line}\n" for line in CLEAN.splitlines()) + ",,,\n",
    "spaces around commas": CLEAN.replace(",", " , "),
    "empty corner": CLEAN.replace("name", ""),
    "no corner cell": CLEAN.replace("name,", ""),
    "quotes, marks and percentages": '"name","flood","fire"\n"NA",x,\n"007",50%,YES\n"Zürich",no,TRUE\n',
    "long": LONG,
    "long with an extra column": LONG.replace("\n", ",checked\n"),
    "combining accent and no-break space": CLEAN.replace("ü", "u\u0308").replace("NA", "NA\xa0"),
    "long with decimal commas": LONG.replace(",", ";").replace(".", ","),
    "JSON mapping": json.dumps({"flood": {"NA": 1, "007": 0.5}, "fire": ["007", "Zürich"]}),
    "JSON from pandas": EXPECTED.to_frame().to_json(orient="split"),
}


@pytest.mark.parametrize("content", VARIANTS.values(), ids=VARIANTS)
def test_variants_read_like_the_clean_file(read, content):
    assert read(content, "BOOK.CSV") == EXPECTED


def test_a_windows_code_page_is_read_and_reported(read):
    with pytest.warns(UnicodeWarning, match="Zürich"):
        assert read(CLEAN.encode("cp1252")) == EXPECTED
    assert read(CLEAN.encode("cp1252"), encoding="cp1252") == EXPECTED


def test_two_spellings_of_a_name_are_reported(read):
    with pytest.warns(UserWarning, match="cell B2.*cell B3"):
        read(LONG.replace("flood", "Flood", 1))


def test_files_without_names(read):
    assert read("1,0\n0.5,1\n") == Exposure("1 0; 0.5 1")
    assert read("a,b\n1,0\n0.5,1\n").factors == ("a", "b")
    assert read("A,1,0\nB,0.5,1\n").components == ("A", "B")


def test_workbooks(tmp_path):
    book = openpyxl.Workbook()
    book.active.append(["notes"])
    sheet = book.create_sheet("matrix")
    for row in [["Exposures"], [], ["name", "flood", "fire"], ["NA", True, None], ["007", 0.5, "x"], ["Zürich", 0, 1]]:
        sheet.append([None, *row])
    book.save(path := tmp_path / "book.XLSX")
    assert Exposure.read(path, sheet="matrix") == Exposure.read(path, sheet=1) == EXPECTED
    with pytest.raises(ValueError, match="sheet='other'.*matrix"):
        Exposure.read(path, sheet="other")


DOUBTS = {
    "thousands or decimals": ("name;f;g\nA;1,000;1\nB;1;1\n", "cell B2.*thousands=", {"thousands": ","}, (2, 2)),
    "a row of totals": (CLEAN + "Total,1.5,2\n", "cell A5.*totals=", {"totals": "drop"}, (3, 2)),
    "a short row": ("name,f,g\nA,1,1\nB,1\nC,1,1\n", "row 3.*pad=True", {"pad": True}, (3, 2)),
    "loan numbers or loadings": ("101,1,0\n102,1,1\n103,0,1\n", "index=", {"index": True}, (3, 2)),
    "a repeated name": (CLEAN + "NA,1,1\n", "cell A5.*duplicate", None, None),
    "a negative loading": (CLEAN.replace("0.5", "-0.5"), "cell B3.*negative", None, None),
    "a word for a loading": (CLEAN.replace("0.5", "half"), "cell B3", None, None),
    "a repeated pair": (LONG + "NA,flood,2\n", "cell A6.*duplicate", None, None),
    "no components": ("factor,loading\nflood,1\nfire,2\n", "cell B1.*no column names", None, None),
    "mixed encodings": (CLEAN.replace("NA", "Åé").encode() + b"\xe9,1,1\n", "line 5.*encoding=", None, None),
    "an empty file": ("", "no table", None, None),
}


@pytest.mark.parametrize(("content", "message", "remedy", "shape"), DOUBTS.values(), ids=DOUBTS)
def test_doubt_names_the_cell_and_the_keyword(read, content, message, remedy, shape):
    with pytest.raises(ValueError, match=message):
        read(content)
    if remedy:
        assert read(content, **remedy).shape == shape


@pytest.mark.parametrize(
    "write",
    [
        lambda: "1\r" * 21_000_000,
        lambda: "1\n" * 1_000_001,
        lambda: "name,factor\n" + "".join(f"n{i},oil\n" for i in range(1_000_001)),
        lambda: "1," * 10_000 + "1\n" + "1,1\n" * 10_000,
        lambda: "[[" + "1," * 21_000_000 + "1]]",
        lambda: json.dumps([{str(i): 1} for i in range(10_000)]),
    ],
)
def test_files_past_the_limits_are_refused(read, write):
    with pytest.raises(InfeasibleError):
        read(write(), pad=True)


names = st.lists(
    st.from_regex(r"[A-Z][a-zé]{2,5}( [a-z,;]{1,3}[a-z])?_", fullmatch=True), min_size=2, max_size=4, unique=True
)


@given(
    names, names, st.sampled_from([(",", "."), (";", ","), (";", "."), ("\t", ","), ("\t", ".")]), st.integers(0, 99)
)
def test_what_pandas_writes_reads_back(read, components, factors, marks, seed):
    loadings = np.random.default_rng(seed).integers(0, 30, (len(components), len(factors))) / 20
    frame = pd.DataFrame(loadings + np.eye(1, len(factors)) / 4, components, factors)
    assert read(frame.to_csv(sep=marks[0], decimal=marks[1])) == Exposure(frame)


@settings(max_examples=400)
@given(st.one_of(st.text('01.,;\t\n\r" x%-aZ{}[]:', max_size=40), st.binary(max_size=30)))
def test_any_file_is_read_or_refused(read, content):
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", UnicodeWarning)
        try:
            matrix = read(content).matrix
        except ValueError as error:
            assert "exposure" in str(error)
        else:
            assert np.isfinite(matrix).all() and (matrix >= 0).all() and matrix.any(1).all()
