"""The launcher, the job and the cost model in the top-level folder ``distributed``."""

import importlib.util
import json
import re
import subprocess
import sys
from importlib import resources
from pathlib import Path

import jsonschema
import pytest
import yaml

import stratgm

FOLDER = Path(__file__).parents[2] / "distributed"


def script(name):
    spec = importlib.util.spec_from_file_location(name, FOLDER / f"{name}.py")
    module = sys.modules[name] = importlib.util.module_from_spec(spec)
    spec.loader.exec_module(module)
    return module


def test_the_folder_does_not_shadow_dasks_package():
    assert not (FOLDER / "__init__.py").exists()


@pytest.mark.ray
@pytest.mark.slow
def test_the_launcher_runs_the_job(tmp_path):
    script("scale").write_rows(tmp_path / "rows", 5, 2000)
    launcher = [sys.executable, FOLDER / "local_cluster.py", "--nodes=1", "--object-store-mb=100"]
    job = [sys.executable, FOLDER / "fit_parquet.py", tmp_path / "rows", tmp_path, "--side=5"]
    subprocess.run([*launcher, "--", *job], check=True, timeout=900)
    assert stratgm.load(tmp_path).covariance_.shape == (25, 4, 4)
    assert (tmp_path / "checkpoint.zip").exists()


def test_the_cost_model_recovers_known_costs():
    cost_model = script("cost_model")

    def run(side, actors, pieces, ends):
        opening, cuts = 1e-8 * 10 * side**2, 4000 * ends
        calls = 100 * (1e-3 * actors + 1e-4 * pieces) + 6e-9 * cuts
        busy = 0.5 + opening + calls + 4e-9 * cuts
        seconds = busy + 3 * actors / 2 + 4e-6 * 10 * side**2 / 2
        sizes = {"side": side, "parameters": 10 * side**2, "ends": ends, "round_bytes": cuts}
        crew = {"name": "", "actors": actors, "pieces": pieces, "cores": 2, "rounds": 100}
        driver = {"driver": busy + 0.01 * seconds, "driver_messages": calls + 0.01 * seconds}
        return sizes | crew | driver | {"opening": opening, "seconds": seconds}

    sizes = (100, 2, 2, 200), (400, 2, 2, 800), (400, 4, 4, 1596), (100, 2, 16, 1164)
    model = cost_model.Model.of([run(*own) for own in sizes])
    assert model.errors(run(600, 8, 16, 7164)) == pytest.approx((0, 0), abs=1e-9)
    ends = 2 * 18 * 1000 - 18**2
    assert model.on_nodes(1000, 100, 1e9) == pytest.approx(
        {
            "starting": 3.5,
            "pieces": 0.4,
            "driver's opening of files": 0.1,
            "driver's calls": 11,
            "driver's work on the cuts": 4e-5 * ends,
            "network": 4e-6 * ends + 0.2,
        }
    )


def test_the_file_for_ray_up_follows_rays_schema():
    schema = json.loads((resources.files("ray") / "autoscaler" / "ray-schema.json").read_text())
    config = yaml.safe_load((FOLDER / "ray_cluster.yaml").read_text())
    jsonschema.validate(config, schema)
    with pytest.raises(jsonschema.ValidationError, match="unexpected"):
        jsonschema.validate(config | {"max_wrokers": 8}, schema)


@pytest.mark.parametrize("name", ["ray_cluster.yaml", "slurm.sbatch"])
def test_ray_start_knows_the_flags(name):
    from ray.scripts.scripts import start

    text = re.sub(r"\\?\n +(?=--)", " ", (FOLDER / name).read_text())
    used = set(re.findall(r"--[\w-]+", " ".join(re.findall(r"ray start (.*)", text))))
    assert {"--head", "--address"} <= used <= {flag for own in start.params for flag in own.opts}


def test_the_kuberay_job_asks_for_a_token_and_its_policy_covers_all_pods():
    job, policy = yaml.safe_load_all((FOLDER / "kuberay_job.yaml").read_text())
    cluster = job["spec"]["rayClusterSpec"]
    assert cluster["authOptions"] == {"mode": "token"}
    groups = [cluster["headGroupSpec"], *cluster["workerGroupSpecs"]]
    for pod in (job["spec"]["submitterPodTemplate"], *(group["template"] for group in groups)):
        assert pod["metadata"]["labels"] == policy["spec"]["podSelector"]["matchLabels"]
        # The operator leaves a token of the pod's own in place, and would then send another.
        assert "RAY_AUTH_TOKEN" not in str(pod)
