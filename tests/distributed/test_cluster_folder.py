"""The launcher, the job and the cost model in the top-level folder ``distributed``."""

import importlib.util
import subprocess
import sys
from pathlib import Path

import numpy as np
import pytest

FOLDER = Path(__file__).parents[2] / "distributed"


def script(name):
    spec = importlib.util.spec_from_file_location(name, FOLDER / f"{name}.py")
    module = sys.modules[name] = importlib.util.module_from_spec(spec)
    spec.loader.exec_module(module)
    return module


def test_the_folder_does_not_shadow_dasks_package():
    assert not (FOLDER / "__init__.py").exists()


@pytest.mark.ray
def test_the_launcher_runs_the_job(tmp_path):
    script("scale").write_rows(tmp_path / "rows", 5, 2000)
    launcher = [sys.executable, FOLDER / "local_cluster.py", "--nodes=1", "--object-store-mb=100"]
    job = [sys.executable, FOLDER / "fit_parquet.py", tmp_path / "rows", tmp_path, "--side=5"]
    subprocess.run([*launcher, "--", *job], check=True, timeout=900)
    assert np.load(tmp_path / "model.npz")["covariance"].shape == (25, 4, 4)
    assert (tmp_path / "checkpoint.zip").exists()


def test_the_cost_model_recovers_known_costs():
    cost_model = script("cost_model")

    def run(size, actors, links=10):
        share, calls = size / max(actors, 1), 1e-3 * actors + 1e-4 * actors * min(actors, links)
        step = {"vertex_step": (3e-8 + 1e-8 * bool(actors)) * share, "consensus_step": 5e-8 * share}
        seconds = {name: 20 * value for name, value in step.items()}
        seconds |= {"total": 1 + sum(seconds.values()), "vertex_step_driver_cpu": 20 * calls}
        sizes = {"state_numbers": size, "links": links, "bytes_per_iteration": 16 * size}
        return sizes | {"actors": actors, "iterations": 20, "seconds": seconds}

    calls = cost_model.fit_calls([run(10, actors) for actors in (1, 2, 4)])
    model = cost_model.Model.of([run(1e6, 0), run(1e6, 1), run(1e6, 2), run(1e8, 2)], calls)
    assert model.iteration(model.target, 100, 1e9) == pytest.approx(
        {
            "vertex step": 0.03,
            "consensus step": 0.5,
            "transfer": (1 + 1.6 * 0.99) / 10,
            "driver's calls": 0.2,
        }
    )
    assert cost_model.first_limit(model, 1e9) == (10, "consensus step")
