"""The default `memory` and `workers` keep to a container's limits."""

import json
import subprocess
import sys
from pathlib import Path

import numpy as np
import pytest

LIMITS = {
    "v1": {
        "memory": {"memory.limit_in_bytes": 2**30},
        "cpu": {"cpu.cfs_quota_us": 80_000, "cpu.cfs_period_us": 100_000},
    },
    "v2": {"": {"memory.max": 2**30, "cpu.max": "80000 100000"}},
}


def in_container(version, limits):
    """The plan of a process whose view of its control groups has these limits, at their root."""
    mount = "mount -t tmpfs none /sys/fs/cgroup"
    try:
        subprocess.run(["unshare", "-rm", "sh", "-c", mount], check=True, capture_output=True)
    except (OSError, subprocess.CalledProcessError):
        pytest.skip("needs a mount namespace")
    groups = [
        line.split(":")[1] for line in Path("/proc/self/cgroup").read_text("utf-8").splitlines()
    ]
    steps = [mount]
    for controller, files in limits.items():
        folder = next((name for name in groups if controller in name.split(",")), None)
        if folder is None:
            pytest.skip(f"this system has no control groups {version}")
        steps.append(f"mkdir -p /sys/fs/cgroup/{folder}")
        steps += [f"echo {text} > /sys/fs/cgroup/{folder}/{name}" for name, text in files.items()]
    steps.append(f"'{sys.executable}' -m blockmvn plan s.npy --tile 50 --json")
    command = ["unshare", "-rm", "sh", "-ec", "; ".join(steps)]
    return json.loads(subprocess.run(command, check=True, capture_output=True).stdout)


@pytest.mark.parametrize("version", LIMITS)
def test_the_defaults_keep_to_the_limits_of_a_container(version):
    np.save("s.npy", np.eye(400) + 1)
    found = in_container(version, LIMITS[version])
    assert found["workers"] == 1
    assert 2**27 < found["memory"] < 2**28  # a quarter of what Python leaves of the gigabyte
    assert in_container(version, {})["memory"] > found["memory"]
