"""Running the command line in this process, and a table that suits every model."""

import io
import json
import shlex
from contextlib import redirect_stderr, redirect_stdout
from typing import NamedTuple

import numpy as np
import pandas as pd

from stratgm.cli._main import main

VARIABLES = ["a", "b", "c"]
FITS = {
    "covariance": "--by site --alpha 0.05",
    "granger": "--by site --series subject --time day --lags 2 --alpha 0.05 --strength 0.05",
    "spectral": "--by site --series subject --time day --alpha 0.1",
    "ar": "--by site --series subject --time day --alpha 0.1",
    "sem": "--by site --paths 'b ~ a; c ~ b'",
    "regressor": "--by site --target price --weight w --ridge 0.01",
    "classifier": "--graph 'bins(age, 4) * site' --target grade --ridge 0.01",
    "distribution": "--graph 'bins(age, 8)'",
    "forecaster": "--bins 2 --warmup 20",
}


class Outcome(NamedTuple):
    code: int
    out: str
    err: str


def run(command):
    out, err = io.StringIO(), io.StringIO()
    with redirect_stdout(out), redirect_stderr(err):
        code = main(shlex.split(command))
    return Outcome(code, out.getvalue(), err.getvalue())


def result(command):
    """The JSON of a command that must succeed."""
    code, out, err = run(f"{command} --json --traceback")
    assert code == 0, err
    return json.loads(out)


def predictions(command):
    code, out, err = run(f"predict {command} --traceback")
    assert code == 0, err
    return pd.read_csv(io.StringIO(out))


def refusal(command, code=1):
    """The reason of a command that must fail, which is all that it says."""
    outcome = run(f"{command} --quiet")
    assert (outcome.code, outcome.out) == (code, ""), outcome
    (line,) = outcome.err.splitlines()
    assert line.startswith("stratgm: error: ")
    assert "unexpected " not in line or code == 2
    return line


def fit(name, flags="", file="data.csv"):
    """Fit one of `FITS` and save it as NAME.stratgm."""
    return result(f"fit {name} {file} --columns a,b,c {FITS[name]} -o {name}.stratgm {flags}")


def sample():
    """Four subjects at two sites, with 60 days each. Row r is on line r + 2 of its file."""
    rng = np.random.default_rng(0)
    X = rng.normal(size=(240, 3))
    X[:, 1] += 0.7 * X[:, 0]
    X[1:, 2] += 0.6 * X[:-1, 1]
    signal = X[:, 0] - X[:, 2] + rng.normal(size=240)
    return pd.DataFrame(X.round(5), columns=VARIABLES).assign(
        site=np.repeat(["north", "south"], 120),
        subject=np.repeat(["s1", "s2", "s3", "s4"], 60),
        day=np.tile(np.arange(60), 4),
        age=rng.uniform(20, 80, 240).round(2),
        w=rng.integers(1, 4, 240),
        price=signal.round(5),
        grade=np.array(["low", "mid", "top"])[np.digitize(signal, [-0.7, 0.7])],
    )
