import csv
import gzip
import os
import sys
from pathlib import Path

import h5py
import numpy as np
import pandas as pd
import pytest
import scipy.io
import scipy.sparse
import xarray as xr
from astropy.io import fits
from support import countdown, invoke, refusal, report

import blockmvn as bm

TABLE = np.arange(1.0, 36).reshape(7, 5) / 8
FRAME = pd.DataFrame(TABLE, list("abcdefg"), list("vwxyz"))
ARRAY = xr.DataArray(FRAME, dims=("i", "j"), name="table")


def hdf5(path, **how):
    with h5py.File(path, "w") as file:
        file.create_dataset("group/table", data=TABLE, **how)
        file["other"] = np.ones(3)


def matlab73(path):
    with h5py.File(path, "w", userblock_size=512) as file:
        file["table"] = TABLE.T
    with open(path, "r+b") as file:
        file.write(b"MATLAB 7.3 MAT-file")


WRITERS = {
    "a.npz": lambda p: np.savez(p, table=np.asfortranarray(TABLE), other=np.ones(3)),
    "zipped.npz": lambda p: np.savez_compressed(p, TABLE),
    "sparse.npz": lambda p: scipy.sparse.save_npz(p, scipy.sparse.csr_array(TABLE)),
    "a.h5": hdf5,
    "zipped.h5": lambda p: hdf5(p, chunks=(2, 3), compression="gzip"),
    "v5.mat": lambda p: scipy.io.savemat(p, {"table": TABLE, "note": "text"}),
    "sparse.mat": lambda p: scipy.io.savemat(p, {"table": scipy.sparse.csc_array(TABLE)}),
    "v73.mat": matlab73,
    "a.fits": lambda p: fits.HDUList([fits.PrimaryHDU(), fits.ImageHDU(TABLE)]).writeto(p),
    "a.fits.gz": lambda p: fits.PrimaryHDU(TABLE).writeto(p),
    "array.mtx": lambda p: scipy.io.mmwrite(p, TABLE),
    "coordinate.mtx": lambda p: scipy.io.mmwrite(p, scipy.sparse.coo_array(TABLE)),
    "named.nc": ARRAY.to_netcdf,
    "named classic.nc": lambda p: ARRAY.to_netcdf(p, format="NETCDF3_CLASSIC"),
    "named packed.nc": lambda p: ARRAY.to_netcdf(
        p, encoding={"table": {"dtype": "i2", "scale_factor": 0.125, "_FillValue": -1}}
    ),
    "named.zarr": lambda p: ARRAY.to_zarr(p, consolidated=False),
    "named v2.zarr": lambda p: ARRAY.to_zarr(p, zarr_format=2),
    "named.parquet": lambda p: FRAME.to_parquet(p, row_group_size=3),
    "named.xlsx": lambda p: FRAME.to_excel(p, startrow=2, startcol=1),
}


@pytest.mark.parametrize("file", WRITERS)
def test_what_each_formats_own_library_writes(file):
    WRITERS[file](file)
    matrix = bm.open(file)
    assert np.array_equal(matrix[1:, 2:], TABLE[1:, 2:])
    assert np.array_equal(matrix.save("copy.zarr", tile=2), TABLE)
    assert matrix.labels == (list("vwxyz") if file.startswith("named") else None)


@pytest.mark.filterwarnings("ignore::astropy.utils.exceptions.AstropyWarning")
@pytest.mark.parametrize("file", [file for file in WRITERS if not file.endswith("zarr")])
def test_a_truncated_file_is_our_error(file):
    WRITERS[file](file)
    os.truncate(file, os.path.getsize(file) // 2)
    with pytest.raises(bm.BlockMVNError, match=file):
        bm.open(file)[:]


def test_a_small_file_that_claims_to_be_huge_is_refused():
    for sizes, kind in (("900000 900000 99999999999", "coordinate"), ("90000 90000", "array")):
        Path("m.mtx").write_text(f"%%MatrixMarket matrix {kind} real general\n{sizes}\n1 1 1\n")
        with pytest.raises(ValueError, match="claims"):
            bm.open("m.mtx")


def test_what_is_read_whole_must_fit():
    scipy.io.savemat("m.mat", {"a": np.eye(1000)}, do_compression=True)
    with pytest.raises(ValueError, match=r"read whole.*Raise `memory`"):
        bm.cholesky("m.mat", memory="8MiB")


@pytest.mark.parametrize(
    "form",
    [
        "grm.bin f4 triangle",
        "rel.bin f8 square",
        "rel.bin f4 triangle",
        "rel.bin f8 square0",
        "ld.bin f4 square",
        "ld.bin f8 triangle",
        "rel text triangle",
        "rel.gz text square",
        "ld text triangle",
    ],
)
def test_genetic_matrices(form):
    (suffix, dtype, shape), sigma = form.split(), countdown(8) / 8
    rows = [
        row[: i + 1] if shape == "triangle" else row
        for i, row in enumerate(np.tril(sigma) if shape == "square0" else sigma)
    ]
    if dtype == "text":
        data = "".join("\t".join(map(str, row)) + "\n" for row in rows).encode()
    else:
        data = np.concatenate(rows).astype(dtype).tobytes()
    path, ids = Path(f"m.{suffix}"), None if "ld" in suffix else [f"id{i}" for i in range(8)]
    path.write_bytes(gzip.compress(data) if "gz" in suffix else data)
    if ids:
        Path(f"m.{suffix[:3]}.id").write_text("".join(f"family\t{id}\n" for id in ids))
    factor = bm.cholesky(path, tile=3)
    assert np.array_equal(factor.lower, bm.cholesky(sigma, tile=3).lower)
    assert factor.labels == ids
    if ids and dtype != "text":
        os.truncate(path, len(data) - 4)
        with pytest.raises(ValueError, match=f"truncated.*{len(data)}"):
            bm.open(path)


READERS = {
    "npy": np.load,
    "csv": lambda p: pd.read_csv(p, index_col=0, dtype=str).astype(float),
    "tsv.gz": lambda p: pd.read_csv(p, sep="\t", index_col=0, dtype=str).astype(float),
    "parquet": pd.read_parquet,
    "h5": lambda p: h5py.File(p)["data"][:],
    "nc": lambda p: xr.load_dataarray(p),
}


@pytest.mark.parametrize("suffix", READERS)
def test_results_are_written_with_every_bit_and_label(suffix):
    names = ["=SUM(A1)", "'-x", 'say "a, b"', "two\nlines", "17", "ü"]
    sigma = pd.DataFrame(countdown(6) / 3, names, names)
    for _ in range(2):
        bm.open(sigma).save(f"m.{suffix}", tile=4)
    assert np.array_equal(READERS[suffix](f"m.{suffix}"), sigma)
    assert bm.open(f"m.{suffix}").labels == (None if suffix == "npy" else names)
    x = bm.simulate(sigma, 9, f"x.{suffix}", seed=1)
    assert np.array_equal(x, bm.simulate(sigma, 9, seed=1))
    scores = bm.cholesky(sigma).logpdf(f"x.{suffix}", f"p.{suffix}")
    assert np.array_equal(scores, bm.cholesky(sigma).logpdf(x))
    assert sorted(os.listdir()) == [f"{stem}.{suffix}" for stem in "mpx"]


def test_a_formula_stays_text_in_a_spreadsheet():
    bm.open(pd.DataFrame([[1]], ["@a"], ["=SUM(A1)"])).save("m.csv")
    assert list(csv.reader(Path("m.csv").read_text("utf-8").splitlines())) == [
        ["", "'=SUM(A1)"],
        ["'@a", "1.0"],
    ]


def test_the_command_line_converts_and_explains(monkeypatch):
    FRAME.to_csv("m.csv", sep=";", decimal=",")
    assert report("info m.csv")["delimiter"] == "semicolons"
    report("convert m.csv --columns z,v -o m.npy")
    assert np.array_equal(np.load("m.npy"), TABLE[:, [4, 0]])
    assert "already exists" in refusal("convert m.csv -o m.npy")
    assert "never changed" in refusal("convert m.csv -o m.csv --overwrite")
    np.save("sigma.npy", np.eye(2))
    assert "Zarr only" in refusal("factor sigma.npy -o f.npy")
    monkeypatch.setitem(sys.modules, "h5py", None)
    assert 'pip install ".[hdf5]"' in invoke("convert m.csv -o m.h5").stderr
