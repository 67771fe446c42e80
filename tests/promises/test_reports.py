"""Scripts read these keys from `--json`. A command may add keys, and never drops one."""

from support import report

ALWAYS = "d seconds seed logdet rank"
REPORTS = {
    "generate toeplitz 6 -o sigma.zarr": "out shape",
    "info sigma.zarr": "format kind shape dtype precision labels warning chunks",
    "plan sigma.zarr -n 5": (
        "n tile tiles memory workers tasks peak_memory estimated_seconds disk free_disk"
    ),
    "factor sigma.zarr -o factor.zarr": "out shape tile error_bound",
    "factor sigma.zarr -o thin.zarr --tolerance 1e-6 --jitter 0.1": (
        "out shape jitter tolerance compression achieved_error tile error_bound"
    ),
    "simulate factor.zarr -n 50 -o x.zarr --seed 1": "out shape n start",
    "whiten factor.zarr x.zarr -o z.zarr": "out shape",
    "covariance x.zarr -o estimate.zarr": "out shape n",
    "verify factor.zarr sigma.zarr": (
        "ok problems chunks residual allowed error compression p_value false_alarm_rate"
    ),
    "diagnose sigma.zarr": (
        "kind smallest_eigenvalue condition variables negative_variances "
        "impossible_correlations duplicates"
    ),
    "repair sigma.zarr -o repaired.zarr": "out shape method min_eigenvalue distance alpha",
}


def test_reports_keep_their_keys():
    for line, keys in REPORTS.items():
        assert {*ALWAYS.split(), *keys.split()} <= set(report(line)), line
