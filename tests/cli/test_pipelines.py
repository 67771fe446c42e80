"""What a script can rely on: one object for each run, and no flag that is passed over."""

import json
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from support import close, countdown, invoke, report

import blockmvn as bm

pytestmark = pytest.mark.filterwarnings("always::blockmvn.errors.BlockMVNWarning")


@pytest.fixture(autouse=True)
def inputs(in_own_folder):
    np.save("s.npy", countdown(3))
    np.save("x.npy", bm.simulate(countdown(3), 4, seed=1))
    Path("sites.csv").write_text("x,y,z\n0,0,1\n1,0,2\n0,2,4\n")


KERNEL = "sites.csv --columns x,y --model exponential --range 1"


@pytest.mark.parametrize(
    ("line", "status", "cause"),
    [
        ("simulate none.npy -n 2 -o x.zarr", 1, "does not exist"),
        ("simulate s.npy -n 2 -o x.zarr --memory lots", 1, "lots"),
        ("simulate s.npy -n two -o x.zarr", 2, "two"),
        ("simulate s.npy -o x.zarr", 2, "-n"),
        ("generate toeplitz 3 --nothing", 2, "--nothing"),
        ("condition s.npy --given 0 --values 1 --start 3 -o x.zarr", 2, "--start goes with -n"),
        ("verify x.npy s.npy --mean 99", 1, "do not fit"),
        ("run none.toml", 1, "none.toml"),
    ],
)
def test_a_failure_prints_one_object(line, status, cause):
    result = invoke(line, "--json")
    found = json.loads(result.stdout)
    assert (result.exit_code, found["ok"], found["seed"]) == (status, False, None)
    assert cause in found["error"]


def test_an_interruption_prints_one_too(monkeypatch):
    def interrupt(*_, **__):
        raise KeyboardInterrupt

    monkeypatch.setattr(bm, "simulate", interrupt)
    assert "resumes" in json.loads(invoke("simulate s.npy -n 2 -o x.zarr --json").stdout)["error"]


@pytest.mark.parametrize("out", ["y.zarr", "y.csv"])
def test_a_reused_result_says_so(out):
    line = f"simulate s.npy -n 2 --seed 1 --factor f.zarr -o {out}"
    assert [report(line)["reused"] for _ in range(2)] == [False, True]
    assert report(line.replace("y.", "z."))["reused"] is False


def test_a_config_lists_its_steps_also_when_one_fails():
    steps = [
        "seed = 3",
        '[[step]]\ncommand = "factor"\nsigma = "s.npy"\nout = "f.zarr"',
        '[[step]]\ncommand = "condition"\nsigma = "s.npy"\ngiven = [0]\nvalues = 1\nout = "c.csv"',
        '[[step]]\nsigma = "later.npy"\nn = 2\nout = "y.zarr"',
    ]
    Path("job.toml").write_text("\n".join(steps))
    failed = invoke("run job.toml --json")
    assert "warning" not in failed.stderr
    assert ["error" in step for step in json.loads(failed.stdout)["steps"]] == [False, False, True]
    np.save("later.npy", np.eye(2))
    found = report("run job.toml")
    assert [(x["command"], x["d"], x["seed"], x["reused"]) for x in found["steps"]] == [
        ("factor", 3, None, True),
        ("condition", 2, None, True),
        ("simulate", 2, 3, False),
    ]
    assert (found["seed"], found["out"], found["reused"]) == (3, "y.zarr", False)


def test_condition_continues_a_sample():
    report("condition s.npy --given 0 --values 1 -n 2 --seed 1 --start 3 -o y.npy")
    close(np.load("y.npy"), bm.condition(countdown(3), {0: 1}).sample(5, seed=1)[3:])


@pytest.mark.parametrize(
    ("line", "said"),
    [
        ("simulate s.npy -n 2 --start 5 -o y.zarr", "`seed`"),
        ("simulate s.npy -n 2 -o -", "stdout"),
        ("simulate s.npy -n 2 -o y.feather", "cannot write .feather"),
        ("factor s.npy -o f.pkl", "cannot write .pkl"),
        ("condition s.npy --given 0 --values 1 --seed 1 -o y.zarr", "--seed had no effect"),
        ("condition s.npy --given 0 --values 1 --value-column a -o y.zarr", "--value-column had"),
        ("plan s.npy --df 3 --mean 1", "--df, --mean had no effect"),
        ("info s.npy --no-header", "--header had no effect"),
        ("info s.npy --diagonal unit", "`diagonal` has no effect"),
        (f"factor {KERNEL} --triangle lower -o f.zarr", "--triangle had no effect"),
        (f"factor {KERNEL},500 -o f.zarr", "two ranges, 1 and 500"),
        ("plot s.npy --row 1 -o p.png", "`row` has no effect"),
        ("verify x.npy s.npy --all-tiles", "`all_tiles` has no effect"),
    ],
)
def test_what_was_released_still_runs_but_not_quietly(line, said):
    result = invoke(line)
    assert result.exit_code == 0, result.stderr
    assert said in next(x for x in result.stderr.splitlines() if x.startswith("warning: "))


@pytest.mark.parametrize("out", ["y", "run.1", "nu0.5", "y.ZARR"])
def test_a_name_without_a_format_is_zarr(out):
    assert "warning" not in invoke("simulate s.npy -n 2 -o", out).stderr


def test_flags_about_text_reach_the_file_that_is_text():
    Path("data.csv").write_text("1,500;2,250;3,125\n")
    report("factor s.npy -o f.zarr")
    report("correlate f.zarr data.csv --decimal , -o y.npy")
    close(np.load("y.npy")[0], np.linalg.cholesky(countdown(3)) @ [1.5, 2.25, 3.125])


def test_krige_writes_where_each_row_is_and_plot_draws_that():
    Path("places.csv").write_text("note;y;x;id\nwet;2;0;7\ndry;0,5;1;5\n")
    report(f"krige {KERNEL} places.csv --values z -o map.csv")
    table = pd.read_csv("map.csv", index_col=0)
    close(table[["mean", "x", "y"]].loc["wet"], [4, 0, 2])
    report("plot map.csv -o map.png --title zinc")
    assert [x.get_title() for x in bm.plot("map.csv").axes[:2]] == ["mean", "standard deviation"]
