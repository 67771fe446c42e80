"""Whatever is read from a disk is read from a URL."""

import functools
import gzip
import threading
from http.server import SimpleHTTPRequestHandler, ThreadingHTTPServer
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
import s3fs
import scipy.io
import scipy.sparse
import xarray as xr
from astropy.io import fits
from support import close, countdown

import blockmvn as bm

SIGMA = countdown(3)
NAMES = ["a", "b", "c"]
FRAME = pd.DataFrame(SIGMA, NAMES, NAMES)
ARRAY = xr.DataArray(SIGMA, {"i": NAMES, "j": NAMES}, ("i", "j"), "sigma")
PAIRS = list(zip(*np.tril_indices(3), strict=True))
LIST = "".join(f"{i + 1} {j + 1} 9 {SIGMA[i, j]}\n" for i, j in PAIRS)
LABELLED = {
    "s.csv": FRAME.to_csv,
    "my s.csv.gz": FRAME.to_csv,
    "s.xlsx": FRAME.to_excel,
    "s.parquet": FRAME.to_parquet,
    "s.nc": ARRAY.to_netcdf,
    "s.h5": bm.open(FRAME).save,
    "k.grm.bin": SIGMA[np.tril_indices(3)].astype("<f4").tofile,
    "k.grm.gz": lambda name: Path(name).write_bytes(gzip.compress(LIST.encode())),
    "k.grm.sp": lambda name: np.savetxt(name, [(i, j, SIGMA[i, j]) for i, j in PAIRS], "%g"),
}
BARE = {
    "s.npy": lambda name: np.save(name, SIGMA),
    "s.npz": lambda name: np.savez_compressed(name, SIGMA),
    "s.mat": lambda name: scipy.io.savemat(name, {"sigma": SIGMA}),
    "s.mtx": lambda name: scipy.io.mmwrite(name, scipy.sparse.coo_array(SIGMA)),
    "s.fits.gz": lambda name: fits.writeto(name, SIGMA),
    "s.ld": lambda name: Path(name).write_text("3\n2 3\n1 2 3\n"),
}


class Quiet(SimpleHTTPRequestHandler):
    def log_message(self, *_):
        pass


@pytest.fixture
def files():
    Path("k.grm.id").write_text("".join(f"0 {name}\n" for name in NAMES))
    for name, write in (LABELLED | BARE).items():
        write(name)


def check_all(url_of):
    for name in LABELLED | BARE:
        factor = bm.cholesky(url_of(name))
        close(factor.lower, np.linalg.cholesky(SIGMA))
        assert factor.labels == (NAMES if name in LABELLED else None), name


@pytest.mark.usefixtures("files")
@pytest.mark.parametrize("query", ["", "?download=1&to=a/b"])
def test_every_format_from_the_web(tmp_path, monkeypatch, query):
    monkeypatch.setenv("NO_PROXY", "127.0.0.1")
    with ThreadingHTTPServer(("127.0.0.1", 0), functools.partial(Quiet, directory=tmp_path)) as web:
        threading.Thread(target=web.serve_forever, daemon=True).start()
        try:
            home = f"http://127.0.0.1:{web.server_port}"
            check_all(lambda name: f"{home}/{name.replace(' ', '%20')}{query}")
        finally:
            web.shutdown()


@pytest.mark.usefixtures("files")
def test_every_format_from_a_bucket(bucket):
    for name in [*LABELLED, *BARE, "k.grm.id"]:
        s3fs.S3FileSystem().put_file(name, f"{bucket}/formats/{name}")
    check_all(lambda name: f"{bucket}/formats/{name}")
    for at in range(3):
        FRAME[at : at + 1].to_parquet("part")
        s3fs.S3FileSystem().put_file("part", f"{bucket}/parts/part.{9 + at}.parquet")
    close(bm.open(f"{bucket}/parts"), SIGMA)
    with pytest.raises(ValueError, match="neither Zarr nor Parquet"):
        bm.open(f"{bucket}/formats")
