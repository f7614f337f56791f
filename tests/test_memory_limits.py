"""The memory that a fit may count on is the least of all limits on its process."""

import pytest

from stratgm import _memory


def test_a_ulimit_counts(monkeypatch):
    resource = pytest.importorskip("resource")
    limits = {resource.RLIMIT_AS: (2**32, -1), resource.RLIMIT_DATA: (-1, -1)}
    monkeypatch.setattr(resource, "getrlimit", limits.get)
    monkeypatch.setattr(_memory, "_machine_memory", lambda: 2**40)
    monkeypatch.setattr(_memory, "_mapped", lambda: (2**32 - 2**20, 0))
    assert _memory.total_memory() == 2**20  # less what the libraries have mapped


@pytest.mark.parametrize(
    ("line", "file"),
    [
        ("0::/job/step", "job/memory.max"),
        ("4:memory:/job/step", "memory/job/memory.limit_in_bytes"),
    ],
)
def test_the_limit_of_an_enclosing_control_group_counts(line, file, tmp_path, monkeypatch):
    (tmp_path / file).parent.mkdir(parents=True)
    (tmp_path / file).write_text("4096\n")
    (tmp_path / "memory.max").write_text("max\n")
    (tmp_path / "own").write_text(f"{line}\n")
    monkeypatch.setattr(_memory, "_GROUPS", tmp_path)
    monkeypatch.setattr(_memory, "_OWN_GROUPS", tmp_path / "own")
    assert _memory._machine_memory.__wrapped__() == 4096
