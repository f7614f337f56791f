import gzip

import openpyxl
import pandas as pd
import pytest
from pandas.testing import assert_frame_equal
from table_files import read_table

from stratgm.tables import open_table, read_edge_list


@pytest.fixture
def read(tmp_path):
    def read(content, **options):
        path = tmp_path / "data.csv"
        path.write_bytes(content if isinstance(content, bytes) else content.encode())
        return read_table(path, **options)

    return read


def day(text):
    return pd.Timestamp(text)


@pytest.mark.parametrize(
    ("content", "options", "expected"),
    [
        ("x,y\n40.0,a\n 41 ,b\n", {}, [40, 41]),
        ("x,y\n9007199254740993,a\n+1,b\n", {}, [9007199254740993, 1]),
        ("x;y\n1.234,5;a\n−2;b\n", {}, [1234.5, -2]),
        ("x;y\n1\u00a0234,5;a\n２;b\n", {}, [1234.5, 2]),
        ('x,y\n"1,234.5",a\n1e3,b\n', {}, [1234.5, 1000]),
        ("x;y\n1.234;0,5\n987;1\n", {}, [1234, 987]),
        ("x;y\n1.234;0.5\n987;1\n", {}, [1.234, 987]),
        ("x;y\n1,234;a\n", {"decimal": ","}, [1.234]),
        ("x;y\n1,234;a\n", {"decimal": "."}, [1234]),
        ("x,y\n1.234,a\n", {}, [1.234]),
        ("x,y\n18446744073709551615,a\n1,b\n", {}, [2**64 - 1, 1]),
        ('x,y\n"$1,200.5",1\n($3.25),2\n-$4,3\n', {"numeric": True}, [1200.5, -3.25, -4]),
        ("x;y\n1,5 %;1\n0;2\n2,25 %;3\n", {"numeric": True}, [1.5, 0, 2.25]),
        ("x,y\n.a,1\n2,2\n-9,3\n", {"drop_missing": True, "missing_code": ["x=-9"]}, [2]),
        ("x,y\nkg,m\n1,2\n3,4\n", {}, [1, 3]),
        ("x y\n 1.5   2\n-3 4\n", {}, [1.5, -3]),
        ("# made today\n# x y\n1.5 2\n3 4\n", {}, [1.5, 3]),
        ("x,y\n1,2\n3,4\n\nSource: a survey\n", {}, [1, 3]),
        ('[{"x": 1, "y": "a"}, {"x": 2.5, "y": "b"}]', {}, [1, 2.5]),
        ("name,s1,s2\nx,1,2\ny,3,4\n", {"transpose": True}, [1, 2]),
        ("t,n,v\n1,x,5\n1,y,6\n2,y,8\n2,x,7\n", {"pivot": ["t", "n", "v"]}, [5, 7]),
        ("x,y\n2000-02,1\n2000Q3,2\n", {"times": ["x"]}, [day("2000-02"), day("2000-07")]),
        ("x\n1,5\n2,5\n", {"delimiter": ";"}, [1.5, 2.5]),
        ("x,y\nTRUE,1\nfalse,2\n", {}, [True, False]),
        ("x,y\nNone,1\nmild,2\n", {}, ["None", "mild"]),
        ("x,y\nNA,1\nEU,2\n", {"keep_na": True}, ["NA", "EU"]),
        ("x,y\n1.0,1\n2,1\nX,2\n", {"labels": ["x"]}, ["1", "2", "X"]),
        ("x,y\n1.2.10,1\n", {}, ["1.2.10"]),
        ("x,y\ne\u0301,1\né,2\n", {}, ["é", "é"]),
        ("x,y\nПоле,1\n".encode("cp1251"), {"encoding": "cp1251"}, ["Поле"]),
        ("x,y\n1,2\n".encode("utf-16-le"), {}, [1]),
        (gzip.compress(b"x,y\n1,2\n", mtime=0), {}, [1]),
        ("sep=|\nx|y\n1|2\n", {}, [1]),
        ("# x,y\n1.5,2\n", {}, [1.5]),
        ("Made,today\n\nx,y,z\n1,2,3\n4,5,6\n", {}, [1, 4]),
        ('"x"\t"y"\n"r1"\t1\t2\n"r2"\t3\t4\n', {}, [1, 3]),
        ("x,y\nkg,m\n1,2\n", {"skip_lines": [2]}, [1]),
        ("x,y\nMen,1\nTotal,5\n", {}, ["Men", "Total"]),
        ("x,y\n01/02/2024,1\n13/02/2024,2\n", {}, [day("2024-02-01"), day("2024-02-13")]),
        ("x,y\n01/02/2024,1\n", {"date_order": "mdy"}, [day("2024-01-02")]),
        ("x,y\n01.02.2024,1\n", {}, [day("2024-02-01")]),
        ('x,y\n"Jan 5, 2024",1\n6-Feb-24,2\n', {}, [day("2024-01-05"), day("2024-02-06")]),
        ("x,y\n1/31/2024 12:05 AM,1\n", {}, [day("2024-01-31 00:05")]),
        ("x,y\n20240131,1\n", {"dates": ["x"]}, [day("2024-01-31")]),
        ("x,y\n2024-01-31T01:00+05:30,1\n", {}, [day("2024-01-30 19:30Z")]),
    ],
)
def test_values(read, content, options, expected):
    assert read(content, **options).frame["x"].tolist() == expected


@pytest.mark.parametrize(
    ("content", "options", "message"),
    [
        ("x,y\n1,2\n\n3,oops\n5,6\n", {}, "line 4, column 'y': 'oops' is not a number"),
        ("x,y\n1,2\n3,(4)\n5,(6)\n", {}, r"line 3, column 'y': '\(4\)' is not a number"),
        ("x,y\n1,2 kg\n1,3 kg\n1,4 g\n", {"numeric": True}, "line 4.*'4 g' has another unit"),
        ("x,y\n1,10²\n", {"numeric": True}, "'10²' is not a number"),
        ("x,y\n1,inf\n", {}, "line 2, column 'y': 'inf' is not a finite"),
        ("x;y\n1;1.234\n", {}, "line 2, column 'y': '1.234' may have.*--decimal"),
        ('x,y\n1,"1,234"\n', {}, "line 2, column 'y': '1,234' may have.*--decimal"),
        ("x;y\n1;1.5\n2;2,5\n", {}, "line 3, column 'y': '2,5' has another decimal mark"),
        ("x;y\n1;1.5\n", {"decimal": ","}, "line 2, column 'y': '1.5' is not a number with"),
        ("x,y\n01/01/2024,1\n01/02/2024,1\n", {}, "line 3, column 'x'.*--date-order dmy"),
        ("x,y\n2024-02-28,1\n2024-02-30,1\n", {}, "line 3, column 'x'.*not a valid date"),
        ("x,y\n2024-01-01 10:00Z,1\n2024-01-01 11:00,1\n", {}, "line 3.*without an offset"),
        ("x,y\n45296,1\n", {"dates": ["x"]}, "line 2, column 'x': '45296' is not a date"),
        ("x,y\n1,2\n3,\n", {}, "line 3, column 'y'.*--drop-missing to drop 1 of 2 rows"),
        ("x,y\nEU,2\nNA,3\n", {}, "line 3, column 'x'.*--keep-na"),
        ("x,y\n1,\n3,\n", {"drop_missing": True}, "column 'y': every value is missing"),
        ("x,y\n1,\n,3\n", {"drop_missing": True}, "every row has a missing value"),
        ("x,y\n1,2\n3,4,5\n6,7\n8,9\n", {}, "line 3.*has 3 cell"),
        ("x,y\n1,2\n3,4\n5", {}, "line 4.*has 1 cell"),
        ('x,y\n1,"a\n2,b\n3,c\n', {}, "line 2: a quote.*is not closed"),
        ('x,y\n1,"a\n2,b\n3,"c\n', {}, "line 2: a quote.*is not closed"),
        ("x,y\na,1\nb,2\nTotal,3\n", {}, "line 4.*totals.*--skip-lines 4"),
        ("1.5,2\n3,4\n", {}, "line 1.*looks like data.*--header-line"),
        ("a,1.5\nb,4\n", {}, "line 1.*looks like data"),
        ("x,,z\n1,2,3\n4,5,6\n", {}, "line 1.*does not name every column"),
        ("x\ty\n1\t2\t3\n4\t5\t6\n", {}, "line 1.*does not name every column"),
        ("x,x\n1,2\n", {}, "2 columns named 'x'"),
        ("age,y\n1,2\n", {"columns": ["aeg"]}, "no column 'aeg'. Did you mean 'age'"),
        ("x,y\nПоле,1\n".encode("cp1251"), {}, "line 2.*--encoding"),
        ("x,y\nŁódź,1\n".encode("cp1250"), {}, "line 2.*--encoding"),
        ("x,y\n", {}, "no rows"),
        ("x,y\n1,2\n3,4\nx,y\n5,6\n", {}, "line 4: a second table.*--skip-lines 4"),
        ("t,n,v\n1,x,5\n1,x,6\n", {"pivot": ["t", "n", "v"]}, "line 3.*twice for one t"),
        ("x\n1\n", {"missing_code": ["-9,-99"]}, "repeat the flag"),
        (b"\x80\x04 a pickle", {}, "could run code"),
        (b"MATLAB 5.0 cut off", {}, "incomplete MATLAB"),
        ("", {}, "is empty"),
        (b"PK\x03\x04 cut off", {}, "not an xlsx"),
        (b"PAR1\x15 cut off", {}, "incomplete Parquet"),
        (b"\xd0\xcf\x11\xe0", {}, "xls workbook"),
        ("x\n1\n", {"encoding": "klingon"}, "not a known encoding"),
        ("x\n1\n", {"timezone": "Mars"}, "--timezone"),
    ],
)
def test_refusals(read, content, options, message):
    with pytest.raises(ValueError, match=message):
        read(content, **options)


def test_only_used_columns_count(read):
    content = 'Title\nx,y,note\n1,2,"two\nlines"\n\n,3,\n4,oops,\n'
    table = read(content, columns=["x"], drop_missing=True)
    assert_frame_equal(table.frame, pd.DataFrame({"x": [1, 4]}))
    assert (table.lines.tolist(), table.dropped_lines.tolist()) == ([3, 7], [6])
    assert table.n_dropped == 1


def test_an_unnamed_index_is_no_variable_but_can_be_selected(tmp_path):
    frame = pd.DataFrame({"x": [0.5, 1.5]}, index=pd.to_datetime(["2024-01-02", "2024-01-05"]))
    for suffix, write in [("csv", "to_csv"), ("xlsx", "to_excel"), ("parquet", "to_parquet")]:
        getattr(frame, write)(tmp_path / f"a.{suffix}")
        file = open_table(tmp_path / f"a.{suffix}")
        assert file.columns == ["x"]
        assert list(file.select(numeric=True).frame) == ["x"]
        assert file.select(dates=["index"]).frame["index"].tolist() == frame.index.tolist()


def test_names(read):
    assert list(read("Body Mass,y\n1,2\n", labels=["body_mass"]).frame) == ["body_mass", "y"]
    assert list(read("1.5,2\n3,4\n", header_line=0).frame) == ["x1", "x2"]
    assert list(read("0,1\n0.5,4\n").frame) == ["0", "1"]
    assert list(read("site,2020,2021\na,1,2\n", header_line=1).frame) == ["site", "2020", "2021"]
    assert list(read(",Unnamed: 0,x\n0,0,5\n").frame) == ["x"]


def test_decisions_are_noted(read):
    assert "Windows-1252" in read("x,y\nZürich,1\n".encode("cp1252")).notes[0]
    stamp = "x,y\n2024-07-01T23:00-04:00,1\n"
    assert "--timezone" in read(stamp).notes[0]
    assert read(stamp, timezone="America/New_York").frame["x"][0].hour == 23


def test_sheets(tmp_path):
    book, path = openpyxl.Workbook(), tmp_path / "a.xlsx"
    book.active.append(["Read me"])
    data = book.create_sheet("Data")
    for row in [[], [None, "x", "y"], [None, 1.234, 1], [], [None, "2,5", 2]]:
        data.append(row)
    book.save(path)
    table = read_table(path)
    assert (table.frame["x"].tolist(), table.lines.tolist()) == ([1.234, 2.5], [3, 5])
    book.copy_worksheet(data)["B3"] = 7
    book.save(path)
    with pytest.raises(ValueError, match="'Data', 'Data Copy'.*--sheet"):
        read_table(path)
    assert read_table(path, sheet=3).frame["x"][0] == 7
    with pytest.raises(ValueError, match="no sheet 'Other'"):
        read_table(path, sheet="Other")


def test_what_stands_above_an_edge_lists_header_is_noted(tmp_path):
    (tmp_path / "edges.csv").write_text("island\nsource,target\na,b\n")
    labels, _, notes = read_edge_list(tmp_path / "edges.csv")
    assert labels == ["a", "b"]
    assert "the header is line 2" in notes[0]


@pytest.mark.parametrize(
    "content",
    [
        "weight,source,target\n5,1,2\n7,2,3\n",
        "From;Weight;To\n1;5;2\n2;7;3\n",
        "Source,Target,Type,Id,Weight\n1,2,Undirected,0,5\n2,3,Undirected,1,7\n",
        ",source,target,weight\n0,1,2,5\n1,2,3,7\n",
        "w,left,right\n5,1,2\n7,2,3\n",
    ],
)
def test_an_edge_lists_header_says_which_column_is_which(content, tmp_path):
    (tmp_path / "edges.csv").write_text(content)
    assert read_edge_list(tmp_path / "edges.csv")[:2] == ([1, 2, 3], {(0, 1): 5, (1, 2): 7})


def test_json_may_mix_numbers_with_words_for_missing(read):
    table = read('[{"x": 1.5}, {"x": "n/a"}, {"x": 2}]', numeric=True, drop_missing=True)
    assert (table.frame.x.tolist(), table.n_dropped) == ([1.5, 2.0], 1)
    with pytest.raises(ValueError, match="JSON file.*line 2"):
        read('[{"x": 1},\n{"x": 2},]')


def test_a_code_fence_is_no_vertex(tmp_path):
    (tmp_path / "edges.csv").write_text("```csv\nsource,target\na,b\n```\n")
    assert read_edge_list(tmp_path / "edges.csv")[0] == ["a", "b"]
