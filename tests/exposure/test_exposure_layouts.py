"""What a table's structure settles is read; what it leaves open is refused, with a keyword that works."""

import numpy as np
import openpyxl
import pytest
from hypothesis import assume, given, settings
from hypothesis import strategies as st
from numpy.testing import assert_array_equal

from mrf_stats import Exposure

AB, ABC, PERILS, SECTORS = ["A", "B"], ["A", "B", "C"], ["flood", "fire"], ["oil", "banks"]
BOOK = Exposure("1 0; 1 1; 0 1", ABC, PERILS)
HEAD, BODY = "name,flood,fire/", "A,1,0/B,1,1/C,0,1"


@pytest.fixture(scope="module")
def read(tmp_path_factory):
    """Reads a table whose lines are separated by slashes."""
    path = tmp_path_factory.mktemp("layouts") / "book.csv"

    def from_text(text, **options):
        path.write_text(text.replace("/", "\n") + "\n", encoding="utf-8")
        return Exposure.read(path, **options)

    return from_text


SETTLED = {
    # Numbers in the first row or column
    "1 to 4": ("1,2/3,4", "1 2; 3 4", None, None),
    "1 to 9": ("1,2,3/4,5,6/7,8,9", "1 2 3; 4 5 6; 7 8 9", None, None),
    "a 2 in the corner": ("2,1,0/0,1,1/1,0,1", "2 1 0; 0 1 1; 1 0 1", None, None),
    "first row 0, 1": ("0,1/1,0", "0 1; 1 0", None, None),
    "a column of ones": ("1/1/1", "1; 1; 1", None, None),
    "marks with an empty corner": (",x/x,x", "0 1; 1 1", None, None),
    "header above whole numbers": ("flood,fire/2,0/1,3", "2 0; 1 3", None, PERILS),
    "header above repeated numbers": ("flood,fire/2,1/2,0/1,1", "2 1; 2 0; 1 1", None, PERILS),
    "names beside amounts": ("bank,250/insurer,750", "250; 750", ["bank", "insurer"], None),
    "names beside 1, 2": ("A,1,2/B,1,0", "1 2; 1 0", AB, None),
    "names beside 0, 1": ("bank,0,1/insurer,1,1", "0 1; 1 1", ["bank", "insurer"], None),
    "factors x and y": ("x,y/1,0/1,1", "1 0; 1 1", None, ["x", "y"]),
    "components x and y": ("x,1,0/y,1,1", "1 0; 1 1", ["x", "y"], None),
    "loan numbers": ("loan id,flood,fire/4,1,0/7,1,1", "1 0; 1 1", ["4", "7"], PERILS),
    "numbered factors": ("name,1,2/A,1,0/B,1,1", "1 0; 1 1", AB, ["1", "2"]),
    "numbers on both axes": (",1,2/11,x,/12,x,x", "1 0; 1 1", ["11", "12"], ["1", "2"]),
    "partly numbered names": ("Kredit,flood,fire/1,1,0/2a,1,1/2b,0,1", "1 0; 1 1; 0 1", ["1", "2a", "2b"], PERILS),
    # Wide or long
    "Market factor, weighted": (
        "name,Market factor,Value/A,1.1,0.5/B,0.8,0.2",
        "1.1 .5; .8 .2",
        AB,
        ["Market factor", "Value"],
    ),
    "Market factor, 0 and 1": ("name,Market factor,Value/A,1,0/B,1,1", "1 0; 1 1", AB, ["Market factor", "Value"]),
    "long headings above a matrix": (
        "name,factor,loading/A,1.1,0.5/B,0.8,0.2",
        "1.1 .5; .8 .2",
        AB,
        ["factor", "loading"],
    ),
    "one factor called shock": ("name,shock/A,1/B,1", "1; 1", AB, ["shock"]),
    "long, in German": ("Kredit,Branche,Gewicht/A,oil,1/A,banks,0.5/B,oil,1", "1 .5; 1 0", AB, SECTORS),
    "long, weight before sector": ("loan,weight,sector/A,1,oil/A,0.5,banks/B,1,oil", "1 .5; 1 0", AB, SECTORS),
    "long, after pandas' index": (",loan,sector,weight/0,A,oil,1/1,A,banks,0.5/2,B,oil,1", "1 .5; 1 0", AB, SECTORS),
    "long, peril first": ("peril,loan,weight/oil,A,1/banks,A,0.5/oil,B,1", "1 .5; 1 0", AB, SECTORS),
    "long, factor before numbers": (
        "factor,component,loading/oil,7,1/banks,7,0.5/oil,9,1",
        "1 .5; 1 0",
        ["7", "9"],
        SECTORS,
    ),
    "long, numbered factors": ("component,factor,loading/A,1,1/B,2,0.5", "1 0; 0 .5", AB, ["1", "2"]),
    "long, no header": ("A,oil,1/B,banks,0.5", "1 0; 0 .5", AB, SECTORS),
    "long, first factor called shock": ("Ames,shock,1/Bell,oil,1", "1 0; 0 1", ["Ames", "Bell"], ["shock", "oil"]),
    "pairs, no header": ("A,oil/A,banks/B,oil", "1 1; 1 0", AB, SECTORS),
    "pairs, first with Market factor": ("A,Market factor/B,oil", "1 0; 0 1", AB, ["Market factor", "oil"]),
    "pairs under a header": ("loan,factor/A,oil/A,banks/B,oil", "1 1; 1 0", AB, SECTORS),
    "pairs with loan numbers": ("loan,sector/7,oil/7,banks/9,oil", "1 1; 1 0", ["7", "9"], SECTORS),
    # Sums that are no totals
    "common shock": ("name,own,other,market/A,1,0,1/B,0,1,1", "1 0 1; 0 1 1", AB, ["own", "other", "market"]),
    "weighted common shock": (
        "name,own,other,market/A,.5,0,.5/B,0,.5,.5",
        ".5 0 .5; 0 .5 .5",
        AB,
        ["own", "other", "market"],
    ),
    "factors in series": ("name,f1,f2,f3/A,1,1,2/B,0,1,1", "1 1 2; 0 1 1", AB, ["f1", "f2", "f3"]),
    "a factor called Total loss": ("name,flood,Total loss/A,1,1/B,0,1", "1 1; 0 1", AB, ["flood", "Total loss"]),
    "a firm called Total SA": (HEAD + "Shell,1,1/Total SA,1,0", "1 1; 1 0", ["Shell", "Total SA"], PERILS),
    # Marks in numbers
    "0.25 shows decimals": ("name;flood;fire/A;1.000;0.25/B;3.500;1", "1 .25; 3.5 1", AB, PERILS),
    "0.000 shows decimals": ("name;flood;fire/A;1.000;0.000/B;3.500;1.000", "1 0; 3.5 1", AB, PERILS),
    "3.500,5 shows thousands": ("name;flood;fire/A;1.000;250/B;3.500,5;750", "1000 250; 3500.5 750", AB, PERILS),
    "3.500.000 shows thousands": ("name;flood;fire/A;1.000;250/B;3.500.000;750", "1000 250; 3500000 750", AB, PERILS),
    "commas imply decimal points": (HEAD + "A,1.125,0/B,1,1", "1.125 0; 1 1", AB, PERILS),
}


@pytest.mark.parametrize(("text", "matrix", "components", "factors"), SETTLED.values(), ids=SETTLED)
def test_structure_settles_it(read, text, matrix, components, factors):
    assert read(text) == Exposure(matrix, components, factors)


INDEX, HEADER, DROP = {"index": True}, {"header": True}, {"totals": "drop"}
AMOUNTS = "name;flood;fire/A;1.000;250/B;750;3.500"


TWO_READINGS = {
    "rising loan numbers": ("loan,flood,fire/1,1,0/2,0,1/4,1,1/7,1,0", INDEX, "1 0; 0 1; 1 1; 1 0"),
    "loadings 1, 2 under loan": ("loan,flood,fire/1,1,0/2,0,1", {"index": False}, "1 1 0; 2 0 1"),
    "unordered loan numbers": ("Nr,flood,fire/17,2,0/5,0,3/9,1,1", INDEX, "2 0; 0 3; 1 1"),
    "loan numbers 1, 2": ("Nr,flood,fire/1,2,0/2,0,3", INDEX, "2 0; 0 3"),
    "one large loan number": ("Nr,flood,fire/1001,1,0", INDEX, "1 0"),
    "loan numbers with .0": ("Nr,flood,fire/1001.0,1,0/1002.0,1,1", INDEX, "1 0; 1 1"),
    "shuffled row numbers": ("3,1,0/1,0,1/2,1,1", INDEX, "1 0; 0 1; 1 1"),
    "row numbers from 0": ("0,1.0,0.0/1,1.0,1.0", INDEX, "1 0; 1 1"),
    "a factor called index": ("index,oil/0.5,1/1.5,0", {"index": False}, ".5 1; 1.5 0"),
    "factors 1, 2": ("Policy,1,2/A,1,0/B,1,1", HEADER, "1 0; 1 1"),
    "factors 0, 1": ("Policy,0,1/A,1,0/B,1,1", HEADER, "1 0; 1 1"),
    "factors 1, 2 above like loadings": ("Policy,1,2/Ames,2,0/Bell,1,3", HEADER, "2 0; 1 3"),
    "a year as factor": ("Policy,2024/A,1/B,0.5", HEADER, "1; .5"),
    "percentages as factors": ("Tranche,3%,7%/A,1,0/B,1,1", HEADER, "1 0; 1 1"),
    "loadings 1, 2 after a name": ("Ames,1,2/Bell,1,0", {"header": False}, "1 2; 1 0"),
    "header 1, 2, 3": ("1,2,3/2,0,3/1,3,0", HEADER, "2 0 3; 1 3 0"),
    "wide, with shock and value": ("market,shock,value/1,0,1/1,1,0/0,1,1", {"form": "wide"}, "1 0 1; 1 1 0; 0 1 1"),
    "long, with numbered components": (",sector,weight/1,oil,1/2,banks,2", {"form": "long"}, "1 0; 0 2"),
    "two numbers by an empty corner": (",17/5,1", HEADER, "1"),
    "pandas' header 0, 1": ("0,1/1.0,0.0/1.0,1.0", HEADER, "1 0; 1 1"),
    "pairs under unknown headings": ("loan,sector/A,oil/A,banks/B,oil", HEADER, "1 1; 1 0"),
    "pairs without a header": ("Ames,tech/Bell,oil/Cole,oil", {"header": False}, "1 0; 0 1; 0 1"),
    "a year above long loadings": ("loan,sector,2024/A,oil,1/A,banks,2/B,oil,1", HEADER, "1 2; 1 0"),
    "long, with nothing repeated": ("loan,sector,weight/A,oil,1/B,banks,2", {"form": "long"}, "1 0; 0 2"),
    "wide, with whole shocks": ("name,shock,value/A,1,0.5/B,2,1", {"form": "wide"}, "1 .5; 2 1"),
    "long, all in numbers": ("Kredit,Branche,Gewicht/1,1,0.5/1,2,0.5/2,1,1", {"form": "long"}, ".5 .5; 1 0"),
    "point for thousands": (AMOUNTS, {"thousands": "."}, "1000 250; 750 3500"),
    "point for decimals": (AMOUNTS, {"decimal": "."}, "1 250; 750 3.5"),
    "thousands between tabs": (AMOUNTS.replace(";", "\t"), {"thousands": "."}, "1000 250; 750 3500"),
    "thousands between commas": (AMOUNTS.replace(";", ","), {"thousands": "."}, "1000 250; 750 3500"),
    "comma for decimals": (AMOUNTS.replace(".", ","), {"decimal": ","}, "1 250; 750 3.5"),
    "space for thousands": (AMOUNTS.replace(".", " "), {"thousands": " "}, "1000 250; 750 3500"),
    "thousands in one column": ("flood/1.000/3.500", {"thousands": "."}, "1000; 3500"),
    "a total called Portfolio": ("name,own,other,Portfolio/A,1,0,1/B,0,1,1", DROP, "1 0; 0 1"),
    "a sum that is a factor": ("name,own,other,market/A,.5,.5,1/B,.3,.7,1", {"totals": "keep"}, ".5 .5 1; .3 .7 1"),
    "a rounded total": ("name,a,b,c,alle/A,.33,.33,.33,1.00/B,.5,0,0,.5", DROP, ".33 .33 .33; .5 0 0"),
    "totals without a header": ("1,0,1/1,1,2/0,1,1", DROP, "1 0; 1 1; 0 1"),
}


@pytest.mark.parametrize(("text", "remedy", "matrix"), TWO_READINGS.values(), ids=TWO_READINGS)
def test_two_readings_are_refused_and_the_keyword_settles_them(read, text, remedy, matrix):
    [(keyword, value)] = remedy.items()
    with pytest.raises(ValueError, match=f"{keyword}={value!r}"):
        read(text)
    assert_array_equal(read(text, **remedy).matrix, Exposure(matrix).matrix)


TOTALS = {
    "last row": HEAD + BODY + "/{0},2,2",
    "first row": HEAD + "{0},2,2/" + BODY,
    "last column": "name,flood,fire,{0}/A,1,0,1/B,1,1,2/C,0,1,1",
    "first column": "name,{0},flood,fire/A,1,1,0/B,2,1,1/C,1,0,1",
    "both ways": "name,flood,fire,{0}/A,1,0,1/B,1,1,2/C,0,1,1/{0},2,2,4",
    "both ways, with an empty corner": "name,flood,fire,{0}/A,x,,1/B,x,x,2/C,,x,1/{0},2,2,",
    "long, grand total": "name,factor,loading/A,flood,1/B,flood,1/B,fire,1/C,fire,1/{0},,4",
    "long, by factor": "name,factor,loading/A,flood,1/B,flood,1/B,fire,1/C,fire,1/{0},flood,2/{0},fire,2",
    "long, by component": "name,factor,loading/A,flood,1/A,{0},1/B,flood,1/B,fire,1/B,{0},2/C,fire,1/C,{0},1",
}


@pytest.mark.parametrize("label", ["Total", "Total exposure", "Portfolio", "Yhteensä", "합계", ""])
@pytest.mark.parametrize("text", TOTALS.values(), ids=TOTALS)
def test_totals_are_found_under_any_label(read, text, label):
    with pytest.raises(ValueError, match="totals='drop'"):
        read(text.format(label))
    assert read(text.format(label), totals="drop") == BOOK


@pytest.mark.parametrize("end", ["", "/Kaikki,3,3"])
def test_subtotals(read, end):
    text = HEAD + "A,1,0/B,1,1/North,2,1/C,0,1/D,1,1/South,1,2" + end
    with pytest.raises(ValueError, match="North.*South.*totals="):
        read(text)
    assert read(text, totals="drop") == Exposure("1 0; 1 1; 0 1; 1 1", "ABCD", PERILS)


def test_a_mistyped_first_row_is_not_taken_for_a_header(read):
    with pytest.raises(ValueError, match="cell C1.*not a loading"):
        read("A,oil,half/A,banks,1/B,oil,1")


@pytest.mark.parametrize(
    ("rows", "merged"),
    [
        ([["name", *PERILS], ["A", 1, 0], ["B", None, 1], ["C", 0, None]], ["B2:B3", "C3:C4"]),
        ([["Book"], ["name", *PERILS], ["A", "x"], ["B", "x"], ["C", None, "x"]], ["A1:C1", "B4:C4"]),
        ([["name", *PERILS], ["A", 1, 0], [], ["B", 1, 1], ["C", 0, 1]], ["A2:A3", "B2:B3", "C2:C3"]),
        ([["name", "factor"], ["A", "flood"], ["B"], [None, "fire"], ["C"]], ["B2:B3", "A3:A4", "B4:B5"]),
    ],
)
def test_a_merged_cell_counts_wherever_it_reaches(tmp_path, rows, merged):
    book = openpyxl.Workbook()
    for row in rows:
        book.active.append(row)
    for area in merged:
        book.active.merge_cells(area)
    book.save(tmp_path / "book.xlsx")
    assert Exposure.read(tmp_path / "book.xlsx") == BOOK


WRITERS = {
    "book.csv": lambda frame, path: frame.to_csv(path),
    "book.tsv": lambda frame, path: frame.to_csv(path, sep="\t"),
    "book.xlsx": lambda frame, path: frame.to_excel(path),
    "columns.json": lambda frame, path: frame.to_json(path),
    "split.json": lambda frame, path: frame.to_json(path, orient="split"),
}
NAMES = [None, "ABC", "xyn", "123", ["name", "factor", "loading"], ["Market factor", "Value", "a; b"], ["17", "5", "9"]]


@pytest.mark.parametrize("name", WRITERS)
@settings(max_examples=150, deadline=None)
@given(st.data(), st.integers(1, 3), st.integers(1, 3), st.sampled_from(NAMES), st.sampled_from(NAMES))
def test_a_saved_frame_reads_back(tmp_path_factory, name, data, d, k, components, factors):
    row = st.lists(st.sampled_from([0, 1, data.draw(st.sampled_from([1, 0.3, 7]))]), min_size=k, max_size=k)
    matrix = np.array(data.draw(st.lists(row.filter(any), min_size=d, max_size=d)))
    exposure = Exposure(matrix, components and components[:d], factors and factors[:k])
    # A workbook holds 1.0 as 1, so nothing sets a few numbered names apart from the loadings.
    is_numbered = all(names and names[0].isdigit() for names in (components, factors))
    assume(not (is_numbered and name == "book.xlsx"))
    # Nor are the lone names x and 1 set apart from a lone loading of 1. That refusal has its own test below.
    is_all_ones = matrix.tolist() == [[1]] and {exposure.components, exposure.factors} == {("x",), ("1",)}
    assume(not (is_all_ones and name == "book.xlsx"))
    WRITERS[name](exposure.to_frame(), path := tmp_path_factory.getbasetemp() / name)
    assert Exposure.read(path, totals=None if set(matrix.flat) <= {0, 1} else "keep") == exposure


@pytest.mark.parametrize(
    "exposure", [Exposure("1 1 1", "1", "xyn"), Exposure("1; 1; 1", "xyn", "1")], ids=["factors", "components"]
)
def test_names_that_could_be_marks_read_back_beside_an_empty_corner(tmp_path, exposure):
    exposure.to_frame().to_excel(tmp_path / "book.xlsx")
    assert Exposure.read(tmp_path / "book.xlsx") == exposure


@pytest.mark.parametrize(("component", "factor"), [("1", "x"), ("x", "1")])
def test_a_lone_mark_among_ones_could_be_a_name_or_a_loading(tmp_path, component, factor):
    exposure = Exposure([[1]], [component], [factor])
    exposure.to_frame().to_excel(path := tmp_path / "book.xlsx")
    with pytest.raises(ValueError, match="header=True"):
        Exposure.read(path)
    assert Exposure.read(path, header=True) == exposure
    assert Exposure.read(path, header=False) == Exposure("0 1; 1 1")


@pytest.mark.parametrize("factors", [None, ["x", "y", "z"]])
def test_records_read_back(tmp_path, factors):
    exposure = Exposure(Exposure.common_shock(2), factors=factors)
    exposure.to_frame().to_json(tmp_path / "book.json", orient="records")
    assert Exposure.read(tmp_path / "book.json") == exposure


NAMED = Exposure("1 0; 1 1; 0 1", ["Farm", "Mill", "Shop"], PERILS)
NUMBERED = Exposure("1 0; 1 1; 0 1", ["5001", "5002", "5003"], PERILS)
ONE_PERIL = Exposure("1; .5", ["Farm", "Mill"], ["flood"])
SPREADSHEETS = {
    "pandas' index": (",name,flood,fire/0,Farm,1,0/1,Mill,1,1/2,Shop,0,1", NAMED),
    "R's row names": ('"","name","flood","fire"/"1","Farm",1,0/"2","Mill",1,1/"3","Shop",0,1', NAMED),
    "R's write.table": ('"name" "flood" "fire"/"1" "Farm" 1 0/"2" "Mill" 1 1/"3" "Shop" 0 1', NAMED),
    "index of a filtered frame": (",name,flood,fire/3,Farm,1,0/8,Mill,1,1/4,Shop,0,1", NAMED),
    "index before loan numbers": (",loan_id,flood,fire/0,5001,1,0/1,5002,1,1/2,5003,0,1", NUMBERED),
    "loan numbers last": ("flood,fire,loan_id/1,0,5001/1,1,5002/0,1,5003", NUMBERED),
    "numbers before names": ("ID,Name,flood,fire/17,Farm,1,0/5,Mill,1,1/9,Shop,0,1", NAMED),
    "codes before names": ("ID,Name,flood,fire/L-1,Farm,1,0/L-2,Mill,1,1/L-7,Shop,0,1", NAMED),
    "numbers after names": ("Name,Loan no.,flood,fire/Farm,5001,1,0/Mill,5002,1,1/Shop,5003,0,1", NAMED),
    "names last": ("flood,fire,Name/1,0,Farm/1,1,Mill/0,1,Shop", NAMED),
    "names last, in German": ("flood,fire,Kunde/1,0,Farm/1,1,Mill/0,1,Shop", NAMED),
    "notes": ("Name,flood,fire,Notes/Farm,1,0,by the river/Mill,1,1,/Shop,0,1,", NAMED),
    "empty notes": ("Name,flood,Comments,fire/Farm,1,,0/Mill,1,,1/Shop,0,,1", NAMED),
    "one peril and notes": ("Name,flood,Notes/Farm,1,old/Mill,.5,new", ONE_PERIL),
    "one peril after numbers and names": ("ID,Name,flood/7,Farm,1/9,Mill,.5", ONE_PERIL),
    "one peril after pandas' index": (",name,flood/0,Farm,1/1,Mill,.5", ONE_PERIL),
    "events first": ("Event,Component,Loading/flood,Farm,1/flood,Mill,1/fire,Mill,1/fire,Shop,1", NAMED),
    "a gap between groups": ("name,flood,fire/Farm,1,0/Mill,1,1//Shop,0,1", NAMED),
}


@pytest.mark.parametrize(("text", "expected"), SPREADSHEETS.values(), ids=SPREADSHEETS)
def test_spreadsheets_as_people_make_them(read, text, expected):
    assert read(text) == expected


FOREIGN_COLUMNS = {
    "notionals": "Name,Notional,flood,fire/Farm,2.5,1,0/Mill,1.5,1,1/Shop,1.5,0,1",
    "amounts under another heading": "Name,Betrag,flood,fire/Farm,250000,1,0/Mill,80000,1,1/Shop,80000,0,1",
    "small serial numbers": "Name,Kredit,flood,fire/Farm,1,1,0/Mill,2,1,1/Shop,3,0,1",
    "numbers under another heading, first": "Kredit,Name,flood,fire/501,Farm,1,0/502,Mill,1,1/507,Shop,0,1",
    "a category": "Name,Region,flood,fire/Farm,north,1,0/Mill,north,1,1/Shop,south,0,1",
}


@pytest.mark.parametrize("text", FOREIGN_COLUMNS.values(), ids=FOREIGN_COLUMNS)
def test_a_column_that_holds_no_loadings_is_refused_with_the_factors_to_choose(read, text):
    with pytest.raises(ValueError, match=r"pass factors=\['flood', 'fire'\]"):
        read(text)
    assert read(text, factors=["flood", "fire"]) == read(text, factors=[2, 3]) == NAMED


def test_chosen_factors_come_in_their_order_whatever_they_look_like(read):
    text = FOREIGN_COLUMNS["amounts under another heading"]
    assert_array_equal(read(text, factors=["fire", "Betrag"]).matrix, [[0, 250000], [1, 80000], [1, 80000]])
    for factors, message in [(["wind"], "'wind', which is not a column"), (["fire", 3], "twice"), ([], "list the")]:
        with pytest.raises(ValueError, match=message):
            read(text, factors=factors)


def test_factors_are_chosen_from_json_too(tmp_path):
    for orient in ("split", "columns"):
        BOOK.to_frame().assign(wind=2.0).to_json(tmp_path / "book.json", orient=orient)
        assert Exposure.read(tmp_path / "book.json", factors=PERILS) == BOOK


@pytest.mark.parametrize("both", ["Flood, Fire", "Flood; Fire", "flood & fire", "Flood and Wind"])
def test_several_perils_in_one_cell_are_not_a_new_peril(read, both):
    text = f'Name,Peril/Farm,Flood/Mill,"{both}"/Shop,Fire'
    with pytest.raises(ValueError, match="cell B3.*several names"):
        read(text)
    with pytest.warns(UserWarning, match="several names"):
        assert read(text, form="long").factors == ("Flood", both, "Fire")


def test_a_name_may_hold_a_comma(read):
    text = 'name,factor/"Ames, Inc.",Oil & Gas/"Bell, Inc.",Banks'
    assert read(text) == Exposure("1 0; 0 1", ["Ames, Inc.", "Bell, Inc."], ["Oil & Gas", "Banks"])


NOT_OF_THE_MATRIX = {
    "rates below a gap": HEAD + BODY + "//pro Jahr,0.02,0.01",
    "labelled rates": HEAD + BODY + "/Annual rate,0.02,0.01",
    "rates at the top": HEAD + "rate,0.02,0.01/" + BODY,
    "a count of perils": "name,flood,fire,No. of perils/A,1,0,1/B,1,1,2/C,0,1,1",
}


@pytest.mark.parametrize("text", NOT_OF_THE_MATRIX.values(), ids=NOT_OF_THE_MATRIX)
def test_rates_and_counts_are_refused_and_dropping_them_keeps_every_component(read, text):
    with pytest.raises(ValueError, match="totals='drop'"):
        read(text)
    assert read(text, totals="drop") == BOOK


def test_a_count_beside_weighted_loadings_is_found(read):
    text = "name,flood,fire,hits/A,.5,0,1/B,.5,.25,2/C,0,.75,1"
    assert read(text, totals="drop") == Exposure(".5 0; .5 .25; 0 .75", ABC, PERILS)


def test_a_row_and_a_column_that_make_each_other_look_like_totals_are_both_named(read):
    text = "name,flood,fire,hits/Ames,1,0,1/Bell,1,1,2/Cole,0,1,1"
    with pytest.raises(ValueError, match="either the row of cell A3.*column of cell D1"):
        read(text, totals="drop")
    assert_array_equal(read(text, factors=PERILS).matrix, BOOK.matrix)


def test_an_arrow_table_keeps_its_names():
    pyarrow = pytest.importorskip("pyarrow")
    assert Exposure(pyarrow.Table.from_pandas(BOOK.to_frame())) == BOOK


def test_a_factor_called_count_that_counts_nothing_is_read(read):
    assert read("name,flood,fire,count/A,0.25,1.5,1.5/B,0,0,0.5").factors == ("flood", "fire", "count")
