"""Graphs from edge-list files, the ready-made ones among them."""

import os
from pathlib import Path

from stratgm._checks import warn
from stratgm.graphs._graph import Graph

READY_MADE = ("eeg_10_20", "hours_of_week", "months", "us_states", "weekdays")


def read_edges(
    path: str | os.PathLike[str],
    *,
    header: bool | None = None,
    encoding: str | None = None,
    delimiter: str | None = None,
    decimal: str | None = None,
    sheet: str | int | None = None,
) -> Graph:
    """A graph from an edge list in a CSV, TSV, space-separated, Parquet or xlsx file.

    Each row holds two vertices and an optional weight, 1 by default. A row with one vertex adds
    it without an edge. Vertices are in order of first appearance, and are numbers if all of them
    are. An edge that is listed twice, in either direction, counts once. Lines that start with
    ``#`` are comments.

    Parameters
    ----------
    path : str or path
    header : bool, optional
        Whether the first row with two cells names the columns; rows above a header are ignored.
        By default it is detected, and a ValueError is raised if the file does not show it.
    encoding, delimiter, decimal : str, optional
        The text encoding, the character between cells and the decimal mark, if not detected.
    sheet : str or int, optional
        The name of a worksheet, or its position from 1.

    Examples
    --------
    >>> import pathlib, tempfile
    >>> from stratgm import graphs
    >>> with tempfile.TemporaryDirectory() as folder:
    ...     file = pathlib.Path(folder, "sites.csv")
    ...     _ = file.write_text("source,target,weight\\nnorth,south,2\\nisland\\n")
    ...     graphs.read_edges(file).labels
    ['north', 'south', 'island']
    """
    from stratgm.tables import read_edge_list  # loads Arrow's readers

    labels, edges, notes = read_edge_list(
        path, header=header, encoding=encoding, delimiter=delimiter, decimal=decimal, sheet=sheet
    )
    for note in notes:
        warn(note)
    return Graph(labels, list(edges), list(edges.values()))


def load(name: str) -> Graph:
    """A ready-made graph, with unit weights.

    Parameters
    ----------
    name : str
        - "weekdays": the cycle "Monday", ..., "Sunday".
        - "months": the cycle "January", ..., "December".
        - "hours_of_week": the cycle 0, ..., 167, from midnight at the start of Monday.
        - "us_states": the postal codes of the 50 states and DC, joined by a shared border.
        - "eeg_10_20": the 19 scalp electrodes, joined along rows and front-to-back chains.

    Examples
    --------
    >>> from stratgm import graphs
    >>> graphs.load("us_states")
    Graph(51 vertices, 107 edges)
    """
    if name not in READY_MADE:
        raise ValueError(
            f"name must be one of {', '.join(READY_MADE)}, got {name!r}; for a file of your own "
            "use read_edges"
        )
    # A wheel carries the repository's graphs/ folder inside the package.
    packaged = Path(__file__).with_name("_data")
    folder = packaged if packaged.is_dir() else Path(__file__).parents[2] / "graphs"
    return read_edges(folder / f"{name}.csv", header=True)
