"""What the command line keeps in a model's notes is part of the file format."""

from pathlib import Path

import pytest
from commands import fit, refusal, result

from stratgm.storage._model_file import load_with_notes, save_with_notes

FOLDER = Path(__file__).with_name("data")


def test_a_model_of_the_first_release_still_labels_and_weighs_rows(monkeypatch):
    """It was fitted to sales.csv with these flags, and is never written again:

    --target price --weight w --graph 'bins(age, 2) * site * quarter(date)' --ridge 0.1
    """
    monkeypatch.chdir(FOLDER)
    assert result("score sales.stratgm sales.csv")["score"] == pytest.approx(
        0.611601977404, rel=1e-9
    )


def test_the_notes_hold_only_roles_counts_and_warnings(data):
    fit("granger", file=Path("data.csv").absolute())
    model, notes = load_with_notes("granger.stratgm")
    assert notes.keys() == {"columns", "recipe", "data", "warnings"}
    assert notes["columns"] == {"series": ["subject"], "time": "day"}
    assert notes["data"] == {"file": "data.csv", "rows": 240, "dropped_rows": 0}

    save_with_notes(model, "bad.stratgm", notes | {"columns": 3})
    assert "is damaged" in refusal("score bad.stratgm data.csv")
