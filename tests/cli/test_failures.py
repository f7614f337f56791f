"""Every failure is one line and an exit code, in the terms of the command line."""

import json
import os
import subprocess
import sys
from pathlib import Path

import pytest
from commands import fit, refusal, result, run

import stratgm
from stratgm.cli._wording import reword

FIT = "fit covariance data.csv --columns a,b,c"


@pytest.mark.parametrize(
    ("command", "code", "reason"),
    [
        ("", 2, "required: COMMAND"),
        ("fit lasso data.csv", 2, "'covariance'"),
        (f"{FIT} --alph 1", 2, "no flag --alph (try --alpha)"),
        (f"{FIT} --by site w", 2, "commas"),
        (f"{FIT} --alpha 0,1", 2, "'0,1' is not a number"),
        (f"{FIT} --alpha -1", 2, "--alpha must be"),
        (f"{FIT} --max-iter 0", 2, "--max-iter must be"),
        (f"{FIT} --criterion bic", 2, "needs --tune"),
        (f"{FIT} --tune --alpha 1", 2, "nothing to choose"),
        (f"{FIT} --search alpha=1,x", 2, "'x' is not a number"),
        (f"{FIT} --search lags", 2, "one of trace"),
        (f"{FIT} --by site,w --strength site=1", 2, "site=1,w=1"),
        (f"{FIT} --graph us_states", 2, "needs a column"),
        (f"{FIT} --by site --search strength.age=1,2", 2, "those are site"),
        (f"{FIT} --search standardize", 2, "standardize=on,off"),
        (f"{FIT} --eigenvectors 2 --search coupling=fused,group", 2, "sets the coupling"),
        (f"{FIT} --tune --seed -1", 1, "--seed must be a whole number that is not negative, not"),
        ("fit spectral data.csv --columns a,b --search bound", 1, "as in --search bound=A,B"),
        (f"{FIT} --backend local --ray-workers 2", 2, "--backend ray"),
        (f"{FIT} -o links.csv", 2, "--table"),
        (f"{FIT} --graph 'pth(w)'", 1, "Did you mean path?"),
        (f"{FIT} --by sit", 1, "Did you mean 'site'?"),
        (f"{FIT} --by site --graph us_states", 1, "error: data.csv, line 2, column 'site'"),
        (f"{FIT} --weight price", 1, "--weight must be finite and not negative, but line "),
        (f"{FIT} --by site --eigenvectors 3", 1, "--eigenvectors must be at most"),
        ("fit covariance absent.csv", 1, "absent.csv: No such file"),
        ("fit classifier data.csv --columns a --target price", 1, "'stratgm fit regressor'"),
        ("fit regressor data.csv --columns a,b --target a", 2, "'a' is the target"),
        ("score data.csv data.csv", 1, "data.csv"),
    ],
)
def test_reasons(command, code, reason, data):
    assert reason in refusal(command, code)
    outcome = run(f"{command} --json")
    assert (outcome.code, json.loads(outcome.out)["exit_code"]) == (code, code)
    assert json.loads(outcome.out)["error"] in outcome.err


@pytest.fixture
def failing_fit(monkeypatch):
    def fail_with(error):
        def fit(*args, **kwargs):
            raise error

        monkeypatch.setattr(stratgm.StratifiedCovariance, "fit", fit)

    return fail_with


@pytest.mark.parametrize(
    ("flags", "reason"),
    [
        ("-o absent/m.stratgm", "does not exist"),
        ("-o .", "is a folder"),
        ("--table links.txt", "must end in"),
        ("--table ./data.csv", "would overwrite the input"),
        ("--table link.csv", "would overwrite the input"),
        ("--graph 'edges(site, e.csv)' --table e.csv", "would overwrite the input"),
        ("-o state --checkpoint state", "would overwrite the file of -o"),
        ("--by age", "probably continuous. A model for each means 27,"),
    ],
)
def test_refusals_come_before_the_fit(flags, reason, data, failing_fit):
    failing_fit(AssertionError("the fit started"))
    os.symlink("data.csv", "link.csv")
    before = Path("data.csv").read_bytes()
    assert reason in refusal(f"{FIT} {flags}")
    assert Path("data.csv").read_bytes() == before
    assert sorted(os.listdir()) == ["data.csv", "link.csv"]


def test_ctrl_c_leaves_the_old_model(data, failing_fit):
    Path("m.stratgm").write_text("old")
    failing_fit(KeyboardInterrupt())
    assert refusal(f"{FIT} -o m.stratgm", 130) == "stratgm: error: interrupted"
    assert Path("m.stratgm").read_text() == "old"


def test_a_bug_shows_its_traceback_only_if_asked(data, failing_fit):
    failing_fit(KeyError("slip"))
    code, _, err = run(f"{FIT} --quiet")
    assert (code, err.count("\n"), "unexpected KeyError" in err) == (1, 1, True)
    assert "Traceback" in run(f"{FIT} --traceback").err


def test_a_closed_pipe_ends_quietly(data):
    fit("covariance")
    reader, writer = os.pipe()
    os.close(reader)
    command = [sys.executable, "-m", "stratgm", "predict", "covariance.stratgm", "data.csv"]
    done = subprocess.run(command, stdout=writer, stderr=subprocess.PIPE)
    os.close(writer)
    assert (done.returncode, done.stderr) == (141, b"")


def test_progress_and_notes_go_to_standard_error(data):
    Path("data.csv").write_text(data.to_csv(index=False).replace("north", "nörth"), "cp1252")
    loud, quiet = run(f"{FIT} --by site"), run(f"{FIT} --by site --quiet")
    assert "fitting covariance" in loud.err
    assert "stratgm: note: data.csv" in loud.err
    assert (quiet.out, quiet.err) == (loud.out, "")
    assert run("--version") == (0, f"stratgm {stratgm.__version__}\n", "")


def test_json_has_no_infinities(data):
    fit("classifier")
    data.assign(grade="new").to_csv("new.csv", index=False)
    scored = result("score classifier.stratgm new.csv")
    assert (scored["score"], scored["log_likelihood"], len(scored["warnings"])) == (0, None, 1)


@pytest.mark.parametrize(
    ("library", "command"),
    [
        ("X has NaN at row 1, column 'max_iter'", "t.csv has NaN at line 9, column 'max_iter'"),
        ("twice, in rows 0 and 1", "twice, in lines 5 and 9"),
        ("lags must be above 2 lags; lower lags", "--lags must be above 2 lags; lower --lags"),
        ("set fit_intercept=False or method='ml'", "set --no-fit-intercept or --method ml"),
        ("vertex 'X' needs alpha or ridge", "vertex 'X' needs --alpha or --ridge"),
        ("a vertex's time series has row 7", "a vertex's time series has row 7"),
    ],
)
def test_rewording(library, command):
    assert reword(library, "t.csv", [5, 9]) == command


def test_a_gap_is_met_with_the_ways_out_that_the_model_has(data):
    data.assign(b=data.b.mask(data.index == 3)).to_csv("gaps.csv", index=False)
    assert "--missing model" in refusal("fit covariance gaps.csv --columns a,b,c")
    assert "--missing model" not in refusal("fit granger gaps.csv --columns a,b,c")
