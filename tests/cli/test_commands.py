import json
import os
import shutil
import subprocess
import sys
from pathlib import Path

import numpy as np
import pytest
from servers import wait_until
from support import ROOT, close, countdown, invoke, needs_proc, peak_mebibytes, refusal, report

import blockmvn as bm

PROGRAM = [sys.executable, "-m", "blockmvn"]


def test_the_main_job_from_generate_to_samples():
    report("generate toeplitz 30 -o sigma.zarr")
    np.save("mean.npy", np.arange(30))
    found = report("simulate sigma.zarr -n 7 -o x.zarr --mean mean.npy --factor f.zarr --tile 8")
    assert (found["d"], found["rank"]) == (30, 30)
    assert found["logdet"] == pytest.approx(np.linalg.slogdet(countdown(30))[1])
    z = bm.standard_normal(7, 30, seed=found["seed"])[:]
    close(bm.open("x.zarr"), np.arange(30) + z @ np.linalg.cholesky(countdown(30)).T)
    assert report("info x.zarr")["seed"] == found["seed"]
    report("simulate f.zarr -n 7 -o y.zarr --mean mean.npy --seed", found["seed"])
    assert np.array_equal(bm.open("x.zarr"), bm.open("y.zarr"))


def test_messages_and_progress_go_to_stderr():
    np.save("sigma.npy", countdown(30))
    result = invoke("simulate sigma.npy -n 2 -o x.zarr --tile 8 --progress")
    assert result.stdout == ""
    for part in (f"seed {bm.open('x.zarr').attrs['seed']}", "FLOP/s", "left"):
        assert part in result.stderr


def test_a_kernel_comes_from_chosen_columns():
    Path("points.csv").write_text("place,x,y\nA,0,0\nB,3,4\n")
    report("generate kernel points.csv --columns x,y --model exponential --range 5 -o k.zarr")
    close(bm.open("k.zarr"), [[1, np.exp(-1)], [np.exp(-1), 1]])
    assert '"z"' in refusal(
        "generate kernel points.csv --columns z --model gaussian --range 5 -o l.zarr"
    )


def test_plan_computes_nothing():
    np.save("sigma.npy", countdown(300))
    found = report("plan sigma.npy -n 10 --factor f.zarr --tile 100 --memory 4GiB")
    assert (found["tile"], found["tiles"]) == (100, 6)
    assert 6 * 80_000 + 24_000 < found["disk"] < 7 * 80_000 + 24_000  # the factor, and samples
    assert 24_000 < report("plan sigma.npy -n 10 --tile 100")["disk"] < 80_000  # samples alone
    assert os.listdir() == ["sigma.npy"]
    assert "memory" in refusal("plan sigma.npy --memory 10MiB")


@needs_proc
def test_plan_foretells_the_peak_memory_of_the_run():
    np.save("sigma.npy", np.eye(4000) + 0.5)
    job = "sigma.npy -n 10 --tile 1000 --workers 2 --memory 220MiB"
    done = subprocess.run(
        [*PROGRAM, "plan", *job.split(), "--json"], capture_output=True, check=True
    )
    planned = json.loads(done.stdout)["peak_memory"] / 2**20
    assert 0.8 * planned < peak_mebibytes(f"simulate {job} -o x.zarr") <= planned <= 220


def test_sigterm_ends_a_run_so_that_the_same_command_resumes_it():
    report("generate toeplitz 1500 -o sigma.zarr --tile 20")
    line = "factor sigma.zarr -o f.zarr --tile 20 --workers 1"
    with subprocess.Popen([*PROGRAM, *line.split()], stderr=subprocess.PIPE, text=True) as run:
        wait_until(lambda: any(Path().glob("f.zarr.partial/*/result/data/c/1/0")))
        run.terminate()
        assert "The same command resumes" in run.stderr.read()
    assert (run.returncode, Path("f.zarr").exists()) == (130, False)
    assert "resuming" in invoke(line).stderr
    close(bm.open_factor("f.zarr").lower, np.linalg.cholesky(countdown(1500)))


def test_exit_statuses():
    def status(*arguments):
        done = subprocess.run([sys.executable, "-m", "blockmvn", *arguments], capture_output=True)
        assert b"Traceback" not in done.stderr
        return done.returncode

    assert [status("--help"), status("info", "nowhere"), status("factor")] == [0, 1, 2]


def test_help_does_not_load_the_engine():
    command = [sys.executable, "-X", "importtime", "-m", "blockmvn", "simulate", "--help"]
    done = subprocess.run(command, capture_output=True, text=True)
    assert "Example" in done.stdout
    assert "numpy" not in done.stderr


def test_a_config_has_paths_relative_to_itself_and_can_be_run_again():
    shutil.copytree(ROOT / "configs", "project/configs")
    for _ in range(2):
        assert report("run project/configs/small.toml --memory 16GiB")["shape"] == [500, 12]
    close(bm.open("project/output/small/samples.zarr"), bm.simulate(countdown(12), 500, seed=1))


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ('sigma = "s"\nn = 1\nout = "x"\nsed = 1', 'unknown key "sed". Did you mean seed?'),
        ('sigma = "s"\nn = 1.5\nout = "x"', "n: '1.5' is not a valid integer"),
        ('sigma = "s"\nn = 1', "needs the key out"),
        ('command = "simulat"', "Did you mean simulate?"),
        ("n = ", "not valid TOML"),
        ('[[step]]\ncommand = "generate toeplitz"\nd = 2\nout = "s"\n[[step]]\nm = 1', "step 2"),
    ],
)
def test_a_wrong_config_is_refused_before_anything_runs(text, message):
    Path("job.toml").write_text(text)
    assert message in refusal("run job.toml")
    assert os.listdir() == ["job.toml"]
