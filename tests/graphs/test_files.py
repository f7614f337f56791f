from pathlib import Path

import networkx as nx
import pandas as pd
import pytest

from stratgm import graphs
from stratgm.graphs._files import READY_MADE

EXPECTED = graphs.Graph(["a", "b", "c", "d"], [(0, 1), (1, 2)], [2.5, 1.0])


def read(tmp_path, text, encoding="utf-8", **options):
    path = tmp_path / "edges.csv"
    path.write_text(text, encoding=encoding)
    return graphs.read_edges(path, **options)


@pytest.mark.filterwarnings("ignore:.*the header is line 3")
@pytest.mark.parametrize("encoding", ["utf-8", "utf-8-sig", "utf-16"])
@pytest.mark.parametrize(
    "text",
    [
        "source,target,weight\na,b,2.5\nb,c,1\nd,,\n",
        "a,b,2.5\nb,c\nd\n",
        "a,b,2.5\nb,a,2.5\nb,c\nc,b\nd,d\n",
        "My sites\n\nsite;other;strength\n a ;b;2,5\n\nb;c;\nd;;\n",
        "# made by a script\na  b 2.5\nb c 1\nd\n",
        ",u,v,w\n0,a,b,2.5\n1,b,c,1.0\n2,d,,\n",
        "a\nb\nc\nd\nb\tc\na\tb\t2.5\n",
    ],
)
def test_spellings_of_one_graph(tmp_path, text, encoding):
    assert read(tmp_path, text, encoding) == EXPECTED


def test_workbooks_and_parquet(tmp_path):
    frame = pd.DataFrame({"p": ["a", "b", "d"], "q": ["b", "c", None], "w": [2.5, 1, None]})
    frame.to_excel(tmp_path / "e.xlsx")
    frame.set_axis([5, 3, 9]).to_parquet(tmp_path / "e.parquet")
    assert graphs.read_edges(tmp_path / "e.xlsx") == EXPECTED
    assert graphs.read_edges(tmp_path / "e.parquet") == EXPECTED


def test_labels_have_one_type(tmp_path):
    assert read(tmp_path, "left,right\n40.0,41\n41,42.0\n") == graphs.path([40, 41, 42])
    assert read(tmp_path, "1,2\n2,X\n").labels == ["1", "2", "X"]
    assert read(tmp_path, "NA,ZA\nZA,BW\n").labels == ["NA", "ZA", "BW"]
    assert read(tmp_path, "source,target\nalone,\n").n_edges == 0


def test_a_doubtful_header_is_not_guessed(tmp_path):
    text = "site,other\na,b\n"
    with pytest.raises(ValueError, match="line 1.*may be a header or an edge"):
        read(tmp_path, text)
    assert read(tmp_path, text, header=True).labels == ["a", "b"]
    assert read(tmp_path, text, header=False).labels == ["site", "other", "a", "b"]


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("a,b,1\nb,c,-1\n", "line 2, column 'weight': '-1' is not a weight"),
        ("a,b,1\nb,c,NaN\n", "line 2, column 'weight': 'NaN' is not a weight"),
        ("a,b,1\nb,c,heavy\n", "line 2, column 'weight': 'heavy' is not a number"),
        ("a,b,1\nb,a,2\n", "line 2.*weight 2 here and 1 earlier"),
        ("a,b,1\nb,c,1,1\n", "line 2.*is not a vertex"),
        ("a,b\n,b\n", "line 2.*is not a vertex"),
        ("source,target\n", "no edges"),
        ("", "is empty"),
    ],
)
def test_bad_files(tmp_path, text, message):
    with pytest.raises(ValueError, match=message):
        read(tmp_path, text)


def test_every_file_in_the_folder_can_be_loaded():
    folder = Path(__file__).parents[2] / "graphs"
    assert sorted(path.stem for path in folder.glob("*.csv")) == list(READY_MADE)
    with pytest.raises(ValueError, match="us_states.*got 'states'"):
        graphs.load("states")


def test_calendars_are_cycles_in_order():
    days = pd.date_range("2024-01-01", periods=7).day_name()
    months = pd.date_range("2024-01-01", periods=12, freq="MS").month_name()
    assert graphs.load("weekdays") == graphs.cycle(list(days))
    assert graphs.load("months") == graphs.cycle(list(months))
    assert graphs.load("hours_of_week") == graphs.cycle(168)


def test_states_form_a_map():
    states = graphs.load("us_states").to_networkx()
    assert (len(states), states.number_of_edges()) == (51, 107)
    assert nx.is_planar(states)
    assert set(nx.isolates(states)) == {"AK", "HI"}
    assert {state for state, degree in states.degree if degree == 8} == {"MO", "TN"}
    assert list(nx.bridges(states)) in ([("ME", "NH")], [("NH", "ME")])
    assert set(states["DC"]) == {"MD", "VA"}
    for pair in ["AZ CO", "NM UT", "IL MI", "MI MN", "NY RI"]:
        assert not states.has_edge(*pair.split())


def test_electrodes_are_symmetric_about_the_midline():
    def mirror(name):
        if name.endswith("z"):
            return name
        return name[:-1] + str(int(name[-1]) + (1 if int(name[-1]) % 2 else -1))

    scalp = graphs.load("eeg_10_20").to_networkx()
    assert (len(scalp), scalp.number_of_edges()) == (19, 32)
    assert all(scalp.has_edge(mirror(u), mirror(v)) for u, v in scalp.edges)
    assert set(scalp["Cz"]) == {"Fz", "C3", "C4", "Pz"}


def test_a_weight_of_another_name_is_said_to_be_one(tmp_path):
    (file := tmp_path / "edges.csv").write_text("km,from,to\n5,1,2\n7,2,3\n")
    with pytest.warns(UserWarning, match="edges join 'from' and 'to', and 'km' is their weight"):
        graph = graphs.read_edges(file)
    assert (graph.labels, graph.weights.tolist()) == ([1, 2, 3], [5, 7])
