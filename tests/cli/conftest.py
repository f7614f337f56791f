import commands
import pytest


@pytest.fixture
def data(tmp_path, monkeypatch):
    """The sample table, also saved as data.csv in a scratch folder that is the current one."""
    monkeypatch.chdir(tmp_path)
    frame = commands.sample()
    frame.to_csv("data.csv", index=False)
    return frame
