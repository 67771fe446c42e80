"""Hosts as namespaces on one bridge, each with its own address, name and temporary folders."""

import os
import socket
import subprocess
import sys
import time
from pathlib import Path

SUBNET = "10.77.0"
STORE = f"{SUBNET}.9"
S3_PORT = 8333
ENVIRONMENT = {
    "AWS_ENDPOINT_URL": f"http://{STORE}:{S3_PORT}",
    "AWS_ACCESS_KEY_ID": "test",
    "AWS_SECRET_ACCESS_KEY": "test",
    "AWS_DEFAULT_REGION": "us-east-1",
    "AWS_EC2_METADATA_DISABLED": "true",
    "NO_PROXY": "*",
}


def shell(line):
    subprocess.run(line.split(), check=True)


def wait_until(condition, seconds=120):
    deadline = time.monotonic() + seconds
    while not (value := condition()):
        assert time.monotonic() < deadline, "gave up waiting"
        time.sleep(0.1)
    return value


def listening(address, port):
    with socket.socket() as probe:
        probe.settimeout(1)
        return probe.connect_ex((address, port)) == 0


def make_bridge():
    assert os.getpid() == 1, "run this through test-hosts.sh, which gives it a network of its own"
    shell("ip link set lo up")
    shell("ip link add bridge type bridge")
    shell(f"ip address add {SUBNET}.254/24 dev bridge")
    shell("ip link set bridge up")
    for name in [name for name in os.environ if name.lower().endswith("_proxy")]:
        del os.environ[name]
    os.environ.update(ENVIRONMENT)


class Host:
    """Its home and working directory is /mnt. Only the installed programs are common to all."""

    def __init__(self, name, address, folder):
        self.name, self.address, self.logs = name, address, Path(folder)
        (own := self.logs / name).mkdir()
        private = (
            f"hostname {name} && mount --bind {own} /mnt && mount -t tmpfs tmpfs /var/tmp && "
            "mount -t tmpfs tmpfs /dev/shm && mkdir /mnt/tmp && echo && exec sleep infinity"
        )
        self._holder = subprocess.Popen(
            ["unshare", "--net", "--mount", "--uts", "sh", "-c", private], stdout=subprocess.PIPE
        )
        assert self._holder.stdout.readline(), f"cannot set up {name}"
        shell(f"ip link add {name} type veth peer name eth0 netns {self._holder.pid}")
        shell(f"ip link set {name} master bridge up")
        for line in ("link set lo up", f"address add {address}/24 dev eth0", "link set eth0 up"):
            assert self.start("ip", *line.split()).wait() == 0

    def start(self, *command, env=None, **how):
        enter = ["nsenter", f"--target={self._holder.pid}", "--net", "--mount", "--uts"]
        own = {"HOME": "/mnt", "TMPDIR": "/mnt/tmp", **(env or {})}
        with open(self.logs / f"{self.name}.log", "a") as log:
            return subprocess.Popen(
                [*enter, "env", "--chdir=/mnt", *map(str, command)],
                env={**os.environ, **own},
                **{"stdout": log, "stderr": log, **how},
            )

    def python(self, *arguments, **how):
        return self.start(sys.executable, *arguments, **how)

    def cut_off(self):
        """Its packets vanish, and nobody is told."""
        shell(f"ip link set {self.name} nomaster")

    def rejoin(self):
        shell(f"ip link set {self.name} master bridge")


class Store:
    """SeaweedFS, on a host of its own."""

    def __init__(self, folder):
        self.host = Host("store", STORE, folder)
        self.start()

    def start(self):
        settings = f"-dir=/mnt -ip={STORE} -s3 -s3.port={S3_PORT} -master.telemetry=false"
        sizes = "-volume.max=100 -master.volumeSizeLimitMB=1000 -volume.preStopSeconds=0"
        self._server = self.host.start("weed", "server", *settings.split(), *sizes.split())
        wait_until(lambda: listening(STORE, S3_PORT))

    def kill(self):
        self._server.kill()
        self._server.wait()
