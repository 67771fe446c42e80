import numpy as np
import pytest
from support import added_mebibytes, needs_proc

import blockmvn as bm
from blockmvn.api import planning
from blockmvn.engine import extrapolation, machine


@pytest.mark.parametrize(("model", "n"), [("exponential", None), ("spherical", 9000)])
def test_an_extrapolated_plan_is_near_the_listed_one(model, n, monkeypatch):
    monkeypatch.setattr(machine, "gemm_rate", lambda _: 1e9)
    sigma = bm.kernel(np.linspace(0, 1, 20_000)[:, None], model, range=0.5)
    listed = planning.plan(sigma, n, memory="32MiB", tile=200, workers=2)
    monkeypatch.setattr(extrapolation, "MOST_LISTED", 0)
    monkeypatch.setattr(planning, "_MOST_VISITS", 0)
    judged = planning.plan(sigma, n, memory="32MiB", tile=200, workers=2)
    for key, share in {
        "disk": 0.02,
        "estimated_seconds": 0.1,
        "peak_memory": 0.1,
        "tasks": 0.4,
    }.items():
        assert judged[key] == pytest.approx(listed[key], rel=share), key


def test_a_plan_for_more_rows_than_could_be_listed():
    found = planning.plan(np.eye(64), 10**15, memory="64MiB")
    assert found["disk"] == pytest.approx(8 * 64 * 10**15, rel=0.01)
    assert found["peak_memory"] <= 64 * 2**20


@needs_proc
@pytest.mark.parametrize("width", [2_000_000, 2])
def test_a_plan_for_a_huge_matrix_keeps_its_budget(width):
    setup = f"""
        from blockmvn.api.planning import plan
        sigma = bm.toeplitz(np.maximum(1 - np.arange(2_000_000) / {width}, 0))
    """
    assert added_mebibytes("plan(sigma, 10**6, memory='64MiB')", setup) < 64
