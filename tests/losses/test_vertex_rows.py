import numpy as np
import pytest

from stratgm.losses._vertex_rows import VertexRows


def test_batches_add_up_and_ranges_slice():
    vertex, y = np.array([3, 0, 3, 1, 0, 3]), np.arange(6.0)
    rows = sum(VertexRows.of(vertex[part], 5, y=y[part]) for part in (slice(2), slice(2, 6)))
    assert rows.arrays["y"].tolist() == [1, 4, 3, 0, 2, 5]
    assert rows[1:4].sizes().tolist() == [1, 0, 3]
    assert rows[1:4].arrays["y"].tolist() == [3, 0, 2, 5]
    assert (len(rows[4:]), len(rows[4:].arrays["y"])) == (1, 0)
    with pytest.raises(ValueError, match="same vertices"):
        rows + rows[1:]
