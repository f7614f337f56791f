"""Use an installed wheel as a new user would: outside the checkout, and without any extra."""

import csv
import json
import math
import os
import subprocess
import sysconfig
import tempfile
from pathlib import Path

import numpy as np
import pandas as pd

import stratgm
from stratgm import graphs


def command(arguments, code=0):
    program = Path(sysconfig.get_path("scripts"), "stratgm")
    done = subprocess.run([program, *arguments.split()], capture_output=True, text=True)
    assert done.returncode == code, f"stratgm {arguments}: {done.returncode}\n{done.stderr}"
    return done


def try_everything():
    months, rng = graphs.load("months"), np.random.default_rng(0)
    table = pd.DataFrame(rng.normal(size=(600, 3)).cumsum(axis=1), columns=["a", "b", "c"])
    table["month"] = rng.choice(list(months.labels), len(table))
    model = stratgm.StratifiedCovariance(months, by="month", alpha=0.05).fit(table)
    stratgm.save(model, "python.stratgm")
    expected = model.score(table)
    assert stratgm.load("python.stratgm").score(table) == expected

    table.to_excel("table.xlsx", index=False)
    command("fit covariance table.xlsx --by month --graph months --alpha 0.05 -o shell.stratgm")
    score = json.loads(command("score shell.stratgm table.xlsx --json").stdout)["score"]
    assert math.isclose(score, expected, rel_tol=1e-6), (score, expected)
    rows = csv.DictReader(command("predict python.stratgm table.xlsx").stdout.splitlines())
    assert math.isclose(np.mean([float(row["log_likelihood"]) for row in rows]), expected)
    assert "'plot' extra" in command("report shell.stratgm -o page.html", code=1).stderr


if __name__ == "__main__":
    installed = Path(stratgm.__file__).resolve()
    assert installed.is_relative_to(Path(sysconfig.get_path("purelib")).resolve()), installed
    start = Path.cwd()
    with tempfile.TemporaryDirectory() as folder:
        os.chdir(folder)
        try_everything()
        os.chdir(start)
    print(f"the wheel of stratgm {stratgm.__version__} works")
