import os
from collections import Counter
from pathlib import Path

import numcodecs
import numpy as np
import pytest
import zarr
from support import close, countdown
from zarr.codecs import BloscCodec, BytesCodec, Crc32cCodec, GzipCodec, TransposeCodec

import blockmvn as bm
from blockmvn.formats.binary.zarr_chunks import ChunkFiles

SIGMA = countdown(50)
V2 = {"zarr_format": 2}
LAYOUTS = {
    "default": {},
    "raw": {"compressors": None},
    "raw, one chunk": {"compressors": None, "chunks": (50, 50)},
    "row strips": {"chunks": (3, 50)},
    "column strips": {"chunks": (50, 3), "compressors": BloscCodec()},
    "checked": {"compressors": [GzipCodec(), Crc32cCodec()]},
    "big-endian": {"serializer": BytesCodec(endian="big"), "compressors": None},
    "sharded": {"chunks": (5, 5), "shards": (20, 20)},
    "transposed": {"filters": [TransposeCodec(order=(1, 0))]},
    "integers": {"dtype": "i2"},
    "half": {"dtype": "f2"},
    "v2": V2,
    "v2 raw Fortran": {**V2, "order": "F", "compressors": None, "dtype": ">f4"},
    "v2 Fortran": {**V2, "order": "F", "compressors": numcodecs.Blosc(), "dtype": ">u4"},
    "v2 filtered": {**V2, "filters": [numcodecs.Delta("<i8")], "dtype": "<i8"},
}


def store(path, values, **layout):
    array = zarr.create_array(
        path, shape=values.shape, **{"chunks": (16, 7), "dtype": "f8", **layout}
    )
    array[:] = values
    return array


@pytest.mark.parametrize("layout", LAYOUTS)
def test_every_layout_reads_as_zarr_reads_it(layout):
    uneven = store("uneven.zarr", np.arange(1.0, 2001).reshape(50, 40), **LAYOUTS[layout])
    assert np.array_equal(bm.open("uneven.zarr")[3:47, 5:], uneven[3:47, 5:])
    store("sigma.zarr", SIGMA, **LAYOUTS[layout])
    expected = bm.cholesky(SIGMA, tile=12).lower
    assert np.array_equal(bm.cholesky("sigma.zarr", "factor.zarr", tile=12).lower, expected)


@pytest.mark.parametrize("chunks", [(3, 50), (50, 50), (13, 17)])
def test_chunks_that_do_not_match_the_tiles_are_decoded_once(chunks, monkeypatch):
    store("sigma.zarr", SIGMA, chunks=chunks)
    decoded, decode = Counter(), ChunkFiles._decode
    monkeypatch.setattr(
        ChunkFiles, "_decode", lambda self, f: decoded.update([f.name]) or decode(self, f)
    )
    bm.simulate("sigma.zarr", 3, "x.zarr", tile=8)
    assert set(decoded.values()) == {1}


def test_missing_chunks_are_zeros_and_counted():
    store("sigma.zarr", np.eye(40) * 4, chunks=(10, 10))
    with pytest.warns(bm.BlockMVNWarning, match="12 chunks"):
        close(bm.cholesky("sigma.zarr", tile=10).lower, np.eye(40) * 2)


@pytest.mark.parametrize("layout", ["default", "raw", "checked"])
def test_a_damaged_chunk_is_named(layout):
    store("sigma.zarr", SIGMA, **LAYOUTS[layout])
    os.truncate("sigma.zarr/c/1/2", 20)
    with pytest.raises(bm.BlockMVNError, match="c/1/2 is damaged"):
        bm.cholesky("sigma.zarr")


def test_a_chunk_too_large_to_decode_is_refused_at_the_start():
    store("sigma.zarr", countdown(1500), chunks=(1500, 1500))
    with pytest.raises(bm.BlockMVNError, match="decoded whole"):
        bm.cholesky("sigma.zarr", memory="16MiB")


def test_a_pickled_array_is_never_loaded():
    store("sigma.zarr", SIGMA, **V2, compressors=None)
    metadata = Path("sigma.zarr/.zarray")
    metadata.write_text(
        metadata.read_text("utf-8").replace('"compressor": null', '"compressor": {"id": "pickle"}')
    )
    with pytest.raises(ValueError, match="pickle"):
        bm.open("sigma.zarr")
