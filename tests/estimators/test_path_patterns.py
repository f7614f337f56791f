import networkx as nx
import numpy as np
import pandas as pd
import polars as pl
import pytest
from path_models import matrix

from stratgm.estimators._sem._patterns import free_paths, warn_of_unmentioned

NAMES = list("abcd")
MASK = matrix(4, ac=1, bc=1, cd=1) != 0
PAIRS = [("a", "c"), ("b", "c"), ("c", "d")]
TABLE = pd.DataFrame(MASK, NAMES, NAMES)


@pytest.mark.parametrize(
    "paths",
    [
        MASK,
        MASK.astype(int).tolist(),
        PAIRS,
        set(PAIRS),
        [list(pair) for pair in PAIRS],
        np.array([[0, 2], [1, 2], [2, 3]]),
        nx.DiGraph(PAIRS),
        TABLE.iloc[::-1, [1, 0, 3, 2]],
        pl.DataFrame(TABLE.iloc[::-1, ::-1].to_dict("list")),
        "c ~ a + b; d ~ c",
        ["c ~ a", "c~b", "d ~ 1 + c"],
        "# causes\r\n  c ~ a +  # more below\r\n b\r\n\r\n d ~ c\r\n d ~~ d\r\n",
    ],
)
def test_every_form_gives_the_same_mask(paths):
    np.testing.assert_array_equal(free_paths(paths, None, NAMES), MASK)


def test_several_targets_spaces_and_unnamed_columns():
    expected = matrix(3, ab=1, ac=1) != 0
    spaced = free_paths("rain fall + y ~ air pressure", None, ["air pressure", "rain fall", "y"])
    np.testing.assert_array_equal(spaced, expected)
    np.testing.assert_array_equal(free_paths("x1, x2 ~ x0", None, [0, 1, 2]), expected)


def test_zeros_narrow_the_paths_and_the_caller_keeps_its_mask():
    paths = MASK.copy()
    narrowed = free_paths(paths, [("a", "c")], NAMES)
    np.testing.assert_array_equal(narrowed, matrix(4, bc=1, cd=1) != 0)
    np.testing.assert_array_equal(paths, MASK)
    np.testing.assert_array_equal(free_paths(None, ~MASK, NAMES), MASK)
    assert not free_paths([], None, NAMES).any()
    assert free_paths(None, [], NAMES).sum() == 12


def test_two_variables_tell_masks_from_pairs():
    assert free_paths([[0, 0], [1, 0]], None, [0, 1]).tolist() == [[False, False], [True, False]]
    assert free_paths([(0, 1), (1, 0)], None, [0, 1]).sum() == 2


def test_a_variable_that_the_regressions_leave_out_is_named():
    with pytest.warns(UserWarning, match="does not mention 'd'"):
        warn_of_unmentioned("c ~ a + b", NAMES)


@pytest.mark.parametrize(
    ("paths", "message"),
    [
        ("c ~ a + z", "'z', which is not a variable"),
        ("f =~ a + b", "latent variable"),
        ("c ~ 0.5*a", "fixes a coefficient"),
        ("a ~~ b", "correlated_exogenous"),
        ("c ~ a +", "not a regression"),
        ("c ~ a ~ b", "not a regression"),
        ("c", "not a regression"),
        ("# nothing", "no regression"),
        ("a + b + c + d ~ c", "from 'c' to itself"),
        (nx.Graph(PAIRS), "undirected"),
        (nx.DiGraph([("a", "z")]), "'z', which is not a variable"),
        (np.ones((3, 3), bool), "there are 4 variables"),
        (0.5 * MASK, "only True and False"),
        (3, "Boolean mask"),
    ],
)
def test_bad_paths_are_explained(paths, message):
    with pytest.raises(ValueError, match=message):
        free_paths(paths, None, NAMES)


@pytest.mark.parametrize("zeros", ["c ~ a", nx.DiGraph(PAIRS)])
def test_a_model_given_as_zeros_is_refused(zeros):
    with pytest.raises(ValueError, match="as paths="):
        free_paths(None, zeros, NAMES)
