"""Other spellings of the vertices of the ready-made graphs."""

from collections.abc import Sequence
from typing import Any

_STATES = """
AL Alabama, AK Alaska, AZ Arizona, AR Arkansas, CA California, CO Colorado, CT Connecticut,
DE Delaware, DC District of Columbia, DC Washington DC, DC D.C., FL Florida, GA Georgia, HI Hawaii,
ID Idaho, IL Illinois, IN Indiana, IA Iowa, KS Kansas, KY Kentucky, LA Louisiana, ME Maine,
MD Maryland, MA Massachusetts, MI Michigan, MN Minnesota, MS Mississippi, MO Missouri, MT Montana,
NE Nebraska, NV Nevada, NH New Hampshire, NJ New Jersey, NM New Mexico, NY New York,
NC North Carolina, ND North Dakota, OH Ohio, OK Oklahoma, OR Oregon, PA Pennsylvania,
RI Rhode Island, SC South Carolina, SD South Dakota, TN Tennessee, TX Texas, UT Utah, VT Vermont,
VA Virginia, WA Washington, WV West Virginia, WI Wisconsin, WY Wyoming
"""
_OLD_ELECTRODES = {"t3": "T7", "t4": "T8", "t5": "P7", "t6": "P8"}


def fold(text: str) -> str:
    """Return the form in which an alias is looked up."""
    return text.casefold().rstrip(".")


def aliases_of(name: str, vertices: Sequence[Any]) -> dict[str, int]:
    """Return the position in a ready-made graph of each folded spelling of a vertex."""
    spellings = {fold(str(vertex)): vertex for vertex in vertices}
    if name in ("weekdays", "months"):
        for vertex in vertices:
            spellings.update({fold(vertex[:end]): vertex for end in range(3, len(vertex))})
    if name == "months":
        spellings.update({str(number): month for number, month in enumerate(vertices, 1)})
    if name == "us_states":
        for entry in _STATES.split(","):
            code, state = entry.strip().split(" ", 1)
            spellings[fold(state)] = code
    if name == "eeg_10_20":
        spellings.update(_OLD_ELECTRODES)
    positions = {vertex: position for position, vertex in enumerate(vertices)}
    return {spelling: positions[vertex] for spelling, vertex in spellings.items()}
