"""What a user waits for once: the import, and the compilation in a first fit."""

import json
import os
import subprocess
import sys
import tempfile
from pathlib import Path

from suite.isolation import Record

_IMPORT = """
import json, sys, time
start = time.process_time()
from stratgm import *  # the names are imported on first use
seconds = time.process_time() - start
print(json.dumps({"seconds": seconds, "loads": sorted({"ray", "matplotlib"} & set(sys.modules))}))
"""

_FIRST_FIT = """
import json, sys
from suite.problems import problems
from suite.search import timed
solver = problems()[sys.argv[1]].build().ours
first, second = (timed(lambda: solver.run(1e-4, 1), 1) for _ in range(2))
print(json.dumps({"seconds": first.seconds - second.seconds}))
"""


def import_check() -> Record:
    return _python(_IMPORT)


def first_fit(name: str) -> Record:
    """The excess of a first fit over a second: with an empty cache, then in the next process."""
    with tempfile.TemporaryDirectory() as cache:
        return {
            state: _python(_FIRST_FIT, name, NUMBA_CACHE_DIR=cache) for state in ("empty", "cached")
        }


def _python(code: str, *arguments: str, **environment: str) -> Record:
    try:
        done = subprocess.run(
            [sys.executable, "-c", code, *arguments],
            cwd=Path(__file__).parents[1],
            env=os.environ | environment,
            capture_output=True,
            text=True,
            timeout=120,
        )
    except subprocess.TimeoutExpired as error:
        return {"error": f"timed out after {error.timeout:.0f} s"}
    if done.returncode:
        return {"error": done.stderr.strip().rpartition("\n")[2] or f"exit code {done.returncode}"}
    return json.loads(done.stdout.splitlines()[-1])
