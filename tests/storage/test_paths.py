"""A path is a name and never a pattern, and what cannot be deleted is an error."""

import errno
import functools
import json
import os
import shutil
import threading
from http.server import SimpleHTTPRequestHandler, ThreadingHTTPServer
from pathlib import Path

import numpy as np
import pytest
import s3fs
import zarr
from support import close, countdown, snapshot

import blockmvn as bm
from blockmvn.storage.remote import RemoteFolder

SIGMA = countdown(6)
ODD = ["r[1]", "r*", "r?", "r#1", "r%31", "r 1", "r:1", "r::1"]


def put(key):
    bucket, _, key = key.removeprefix("s3://").partition("/")
    s3fs.S3FileSystem().call_s3("put_object", Bucket=bucket, Key=key, Body=b"")


@pytest.mark.parametrize("name", ODD)
def test_odd_local_names(name):
    bm.open(SIGMA).save("r1.zarr")
    before = snapshot("r1.zarr")
    for suffix in (".zarr", ".npy", ".csv", ".h5", ".nc", ".parquet"):
        for sigma in (SIGMA, np.eye(6)):
            bm.open(sigma).save(name + suffix, tile=3, overwrite=True, scratch=f"{name}-scratch")
            close(bm.open(name + suffix), sigma)
    zarr.create_array(zarr.storage.LocalStore(f"{name}/plain"), data=SIGMA)
    close(bm.open(f"{name}/plain"), SIGMA)
    close(bm.open(Path(f"{name}/plain").resolve().as_uri()), SIGMA)
    assert snapshot("r1.zarr") == before


def test_a_file_url_has_no_query_or_fragment():
    bm.open(SIGMA).save(f"file://{os.getcwd()}/run#2?.zarr")
    assert os.listdir() == ["run#2?.zarr"]


@pytest.mark.parametrize("name", ["r[1]", "r* #%31?", "r::1"])
def test_odd_names_in_a_bucket(bucket, name):
    home = f"{bucket}/odd{len(name)}{name[1].isalnum()}{ord(name[1])}"
    neighbour = RemoteFolder(f"{home}/r1")
    neighbour.put("data/c/1/0", b"kept")
    for sigma in (SIGMA, np.eye(6)):
        bm.open(sigma).save(f"{home}/{name}", tile=3, overwrite=True)
    close(bm.open(f"{home}/{name}"), np.eye(6))
    assert set(RemoteFolder(home).names()) == {name, "r1"}
    assert neighbour.files() == {"data/c/1/0": 4}
    zarr.create_array("plain", data=SIGMA)
    for key, data in snapshot("plain").items():
        RemoteFolder(f"{home}/{name}.plain").put(key.as_posix(), data)
    close(bm.open(f"{home}/{name}.plain"), SIGMA)


def test_folder_markers_are_no_files(bucket):
    home = f"{bucket}/marked"
    zarr.create_array(f"{home}/s.zarr", data=SIGMA, chunks=(3, 3))
    for marker in ("", "s.zarr", "s.zarr/", "s.zarr/c/", "s.zarr/c/1", "f.zarr/"):
        put(f"{home}/{marker}")
    assert len(RemoteFolder(f"{home}/s.zarr").files()) == 5
    for _ in range(2):
        factor = bm.cholesky(f"{home}/s.zarr", f"{home}/f.zarr", overwrite=True)
        put(f"{home}/f.zarr/")
        put(f"{home}/f.zarr/data/")
    close(factor.lower, np.linalg.cholesky(SIGMA))


def test_a_bucket_that_forbids_deletes_keeps_the_old_result(bucket):
    store = s3fs.S3FileSystem()
    store.mkdir("locked")
    bm.open(SIGMA).save("s3://locked/s.zarr", tile=3)
    rule = {"Principal": "*", "Resource": "arn:aws:s3:::locked/s.zarr/*"}
    rules = [
        {**rule, "Effect": "Allow", "Action": "s3:*", "Resource": ["arn:aws:s3:::locked*"]},
        {**rule, "Effect": "Deny", "Action": "s3:DeleteObject"},
    ]
    store.call_s3("put_bucket_policy", Bucket="locked", Policy=json.dumps({"Statement": rules}))
    with pytest.raises(bm.BlockMVNError, match="cannot delete"):
        bm.open(np.eye(6)).save("s3://locked/s.zarr", tile=3, overwrite=True)
    close(bm.open("s3://locked/s.zarr"), SIGMA)


def test_a_local_delete_that_fails_is_an_error(monkeypatch):
    bm.cholesky(SIGMA, "f.zarr")

    def refuse(path, ignore_errors=False):
        if not ignore_errors:
            raise PermissionError(errno.EACCES, "Permission denied", path)

    monkeypatch.setattr(shutil, "rmtree", refuse)
    with pytest.raises(bm.BlockMVNError, match=r"cannot delete .*partial.*Permission denied"):
        bm.cholesky(2 * SIGMA, "f.zarr", overwrite=True)


class Unlisted(SimpleHTTPRequestHandler):
    def list_directory(self, path):
        self.send_error(404)

    def log_message(self, *_):
        pass


def test_results_are_read_from_a_web_server_that_lists_nothing(tmp_path, monkeypatch):
    monkeypatch.setenv("NO_PROXY", "127.0.0.1")
    bm.open(SIGMA).save("s.zarr", tile=3)
    bm.cholesky(SIGMA, "f.zarr", tile=3)
    handler = functools.partial(Unlisted, directory=tmp_path)
    with ThreadingHTTPServer(("127.0.0.1", 0), handler) as server:
        threading.Thread(target=server.serve_forever, daemon=True).start()
        url = f"http://127.0.0.1:{server.server_port}"
        try:
            close(bm.cholesky(f"{url}/s.zarr", "g.zarr").lower, np.linalg.cholesky(SIGMA))
            close(bm.open_factor(f"{url}/f.zarr?key=1").lower, np.linalg.cholesky(SIGMA))
        finally:
            server.shutdown()
