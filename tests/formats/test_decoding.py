"""Gaps, packing and dates. xarray is the oracle, and netCDF4 for what only NetCDF has."""

import itertools
import warnings

import h5py
import netCDF4
import numpy as np
import pandas as pd
import pytest
import scipy.io
import xarray as xr
import zarr
from hypothesis import given, settings
from hypothesis import strategies as st

import blockmvn as bm
from blockmvn.formats.variables import coordinate_values

pytestmark = pytest.mark.filterwarnings(
    "ignore:Consolidated metadata",
    "ignore::xarray.SerializationWarning",
    "ignore::zarr.errors.UnstableSpecificationWarning",
)

FORMATS = ("NETCDF3_CLASSIC", "NETCDF3_64BIT", "NETCDF4_CLASSIC", "NETCDF4", 2, 3)
NUMBERS = itertools.count()


@st.composite
def encodings(draw, classic):
    """An encoding, and the whole numbers that it can store."""
    wide = [] if classic else ["u1", "u2", "u4", "i8"]
    dtype = np.dtype(draw(st.sampled_from(["f8", "f4", "i1", "i2", "i4", *wide])))
    encoding, least, most = {"dtype": dtype}, 0 if dtype.kind == "u" else -100, 100
    if dtype.kind == "i" and dtype.itemsize < 4 and draw(st.booleans()):
        encoding["_Unsigned"], least, most = "true", 0, 256**dtype.itemsize - 1
    if key := draw(st.sampled_from([None, "_FillValue", "missing_value"])):
        marks = [0, 7, 111] + [-9999.0, 1e20, np.nan] * (dtype.kind == "f")
        encoding[key] = dtype.type(draw(st.sampled_from(marks)))
    # xarray loses the gaps of doubles that it unpacks in single precision.
    kind = np.float64 if dtype == "f8" else draw(st.sampled_from([np.float64, np.float32]))
    for key in draw(st.sampled_from([(), (), ["scale_factor"], ["scale_factor", "add_offset"]])):
        encoding[key] = kind(draw(st.sampled_from([0.01, 0.5, 3])))
    return encoding, least, most


@st.composite
def datasets(draw):
    form = draw(st.sampled_from(FORMATS))
    is_zarr, classic = form in (2, 3), str(form).endswith(("CLASSIC", "BIT"))
    encoding, least, most = draw(encodings(classic))
    rng = np.random.default_rng(draw(st.integers(0, 1000)))
    shape = draw(st.sampled_from([(5, 5), (7, 3), (6,)]))
    values = rng.integers(least, most, shape, endpoint=True).astype(float)
    values = values * encoding.get("scale_factor", 1) + encoding.get("add_offset", 0)
    if encoding["dtype"].kind == "f" or {"_FillValue", "missing_value"} & set(encoding):
        values[rng.random(shape) < 0.2] = np.nan
    if (is_zarr or "4" in form[:7]) and draw(st.booleans()):
        encoding["chunks" if is_zarr else "chunksizes"] = (2, 2)[: len(shape)]
        encoding |= {"shards": (4, 4)[: len(shape)]} if form == 3 and draw(st.booleans()) else {}
    order = rng.permutation(shape[-1])
    keys = {
        "none": None,
        "text": np.array([f"é{at}" * (1 + at) for at in order], object),
        "integers": 10 * order + 3,
        "floats": order / 4,
        "days": np.datetime64("1999-12-30") + order.astype("m8[D]"),
        "instants": np.datetime64("2021-03-01T06:00", "ms") + (order * 1250).astype("m8[ms]"),
        "durations": (order + 1).astype("m8[h]"),
        "360 days": xr.date_range("2000-02-27", periods=7, calendar="360_day").values[order],
    }[
        draw(
            st.sampled_from(
                ["none", "text", "integers", "floats", "days", "instants", "durations", "360 days"]
            )
        )
    ]
    dims = ("i", "j")[-len(shape) :]
    data = xr.Dataset({"v": xr.Variable(dims, values, encoding=encoding)})
    coordinates = xr.Dataset(coords={} if keys is None else {"j": keys})
    grouped = not classic and draw(st.booleans())
    nodes = {"/": coordinates, "/a/b": data} if grouped else {"/": data.merge(coordinates)}
    suffix = ".zarr" if is_zarr else draw(st.sampled_from([".nc", ".h5", ""]))
    return nodes, form, f"{next(NUMBERS)}{suffix}"


def written(nodes, form, path):
    whole = nodes["/"] if len(nodes) == 1 else xr.DataTree.from_dict(nodes)
    if form in (2, 3):
        whole.to_zarr(path, zarr_format=form)
    else:
        whole.to_netcdf(path, format=form, engine="netcdf4")
    opener = xr.open_dataset if len(nodes) == 1 else xr.open_datatree
    engine, key = "zarr" if form in (2, 3) else "netcdf4", "v" if len(nodes) == 1 else "a/b/v"
    for decode in (True, False):
        with opener(path, engine=engine, mask_and_scale=decode) as file:
            yield file[key].load()


def keys_of(matrix):
    """Dates have several spellings."""

    def key(label):
        try:
            return pd.Timedelta(label) if label[-1].isalpha() else pd.Timestamp(label)
        except ValueError:
            return label

    return matrix.labels and [key(label) for label in matrix.labels]


@settings(max_examples=80)
@given(datasets())
def test_what_xarray_writes_reads_as_it_reads_it_back(case):
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        expected, undecoded = written(*case)
        for route in (case[2], undecoded):
            matrix = bm.open(route)
            values = matrix[...]
            assert keys_of(matrix) == keys_of(bm.open(expected))
            # xarray unpacks in single precision more often than we do.
            single = 3e-7 * np.abs(expected.fillna(0).values).max() * (expected.dtype == "f4")
            if not np.allclose(values, expected, 0, single, equal_nan=True):
                # The only other outcome is a warning about the very number that differs.
                said = " ".join(str(warning.message) for warning in caught)
                assert "zeros are read as numbers" in said
                assert np.allclose(values, expected.fillna(0), 0, single)


@pytest.mark.parametrize(
    ("units", "calendar", "counts"),
    [
        ("days since 2000-01-01", "standard", [0, -3, 400]),
        ("hours since 1900-1-1 0:0:0.0", "gregorian", [1e6, 1e6 + 0.25]),
        ("seconds since 1992-10-8 15:15:42.5 -06:00", "standard", [0, 7]),
        ("minutes since 2020-05-06T07:08:09Z", "proleptic_gregorian", [1.5, np.nan]),
        ("nanoseconds since 1970-01-01", "proleptic_gregorian", [1700000000123456789]),
        ("hours since 0001-01-01 00:00:00", "standard", [17067072.0]),
        ("days since 1850-01-01", "noleap", [59.5, 60000]),
        ("days since 1500-02-27", "standard", [2, 3]),
    ],
)
def test_counts_become_the_dates_that_xarray_gives(units, calendar, counts):
    attributes = {"units": units, "calendar": calendar}
    expected = xr.decode_cf(xr.Dataset({"t": ("i", counts, attributes)})).t.values
    np.testing.assert_array_equal(coordinate_values(np.array(counts), attributes, "t"), expected)


def test_a_fraction_of_a_day_is_the_hour_that_it_stands_for():
    dates = coordinate_values(45000 + np.arange(24) / 24, {"units": "days since 1900-01-01"}, "t")
    start = np.datetime64("1900-01-01") + np.timedelta64(45000, "D")
    np.testing.assert_array_equal(dates, start + np.arange(24).astype("m8[h]"))


@pytest.mark.parametrize(("dtype", "word"), [("M8[ns]", "dates"), ("m8[ns]", "durations")])
def test_times_are_not_taken_for_numbers(dtype, word):
    times = (10**9 * np.array([[1, 2], [3, 5], [4, 4]])).astype(dtype)
    xr.Dataset({"when": (("i", "j"), times)}).to_netcdf("t.nc")
    with pytest.raises(ValueError, match=f"holds {word}"):
        bm.covariance("t.nc")
    counts = xr.load_dataarray("t.nc", decode_times=False)
    assert np.allclose(bm.covariance(counts), np.cov(counts.values.T))


PACKED = np.array([[400, -99, 30], [100, 200, 25]], "i2")
ATTRIBUTES = {"scale_factor": 0.01, "add_offset": 1.0, "missing_value": np.int16(-99)}


def in_hdf5():
    dataset = h5py.File("a.h5", "w").create_dataset("v", data=PACKED)
    dataset.attrs.update(ATTRIBUTES)
    return dataset


def in_netcdf(form="NETCDF4"):
    xr.Dataset({"v": (("i", "j"), PACKED, ATTRIBUTES)}).to_netcdf("a.nc", format=form)
    return "a.nc"


def in_zarr(store):
    return zarr.create_array(store, data=PACKED, attributes={**ATTRIBUTES, "missing_value": -99})


ROUTES = {
    "HDF5": lambda: (in_hdf5().file.close(), "a.h5")[1],
    "h5py": in_hdf5,
    "netCDF4": lambda: netCDF4.Dataset(in_netcdf())["v"],
    "SciPy": lambda: scipy.io.netcdf_file(in_netcdf("NETCDF3_CLASSIC"), mmap=False).variables["v"],
    "Zarr": lambda: (in_zarr("a.zarr"), "a.zarr")[1],
    "Zarr in memory": lambda: in_zarr({}),
    "xarray": lambda: xr.DataArray(PACKED, attrs=ATTRIBUTES),
    "xarray in chunks": lambda: xr.DataArray(PACKED, attrs=ATTRIBUTES).chunk(2),
}


@pytest.mark.parametrize("route", ROUTES)
def test_every_route_unpacks_and_masks(route):
    np.testing.assert_allclose(bm.open(ROUTES[route]()), [[5, np.nan, 1.3], [2, 3, 1.25]])


def test_floats_with_packing_attributes_are_not_unpacked_on_a_guess():
    by_hand = xr.DataArray(PACKED * 0.01, attrs={"scale_factor": 0.01})
    with pytest.raises(ValueError, match="may or may not be unpacked"):
        bm.open(by_hand)


@pytest.mark.parametrize("form", ["NETCDF4", "NETCDF3_CLASSIC"])
@pytest.mark.parametrize("dtype", ["f4", "i4"])
def test_netcdf_has_gaps_where_netcdf4_sees_them(form, dtype):
    with netCDF4.Dataset("a.nc", "w", format=form) as file:
        file.createDimension("day", None)
        file.createDimension("gauge", 2)
        file.createVariable("day", "i4", ("day",))[:] = [5, 6, 7, 8]
        flow = file.createVariable("flow", dtype, ("day", "gauge"))
        flow.valid_range = np.array([0, 50], dtype)
        flow[0], flow[2] = [1, 2], [51, 4]
        expected = flow[:].astype(float).filled(np.nan)
    assert np.isnan(expected).sum() == 5
    np.testing.assert_array_equal(bm.open("a.nc"), expected)


@pytest.mark.parametrize(("dtype", "fill", "value"), [("u1", 255, 255), ("i2", -32767, np.nan)])
def test_a_default_fill_that_could_be_data_is_pointed_out(dtype, fill, value):
    xr.Dataset({"v": ("i", np.array([1, fill], dtype))}).to_netcdf("a.nc")
    with pytest.warns(bm.BlockMVNWarning, match=f"holds {fill}"):
        np.testing.assert_array_equal(bm.open("a.nc"), [1, value])


def test_zeros_in_plain_zarr_2_are_numbers():
    zarr.create_array("a.zarr", data=np.eye(2, dtype=int), zarr_format=2, fill_value=0)
    assert np.array_equal(bm.open("a.zarr"), np.eye(2))


def test_bounds_and_grids_are_not_taken_for_the_data():
    flow, grid = np.arange(6.0).reshape(3, 2), (("x", "y"), np.ones((2, 2)))
    data = xr.Dataset({"flow": (("t", "x"), flow), "edges": (("t", "two"), flow + 9)})
    data = data.assign_coords(t=("t", [4, 5, 6], {"bounds": "edges"}), latitude=grid)
    data.to_netcdf("a.nc")
    data.to_zarr("a.zarr")
    assert np.array_equal(bm.open("a.nc"), flow)
    assert np.array_equal(bm.open("a.zarr"), flow)


def test_open_variables_keep_their_coordinates():
    data = xr.Dataset({"v": (("i", "j"), np.eye(2))}, {"j": np.array(["b", "a"], object)})
    data.to_netcdf("a.nc")
    data.to_zarr(store := zarr.storage.MemoryStore())
    with netCDF4.Dataset("a.nc") as one, h5py.File("a.nc") as other:
        for variable in (one["v"], other["v"], zarr.open_array(store, path="v")):
            assert bm.open(variable).labels == ["b", "a"]
        assert one["v"].mask


def test_a_gap_changes_the_job_and_an_unused_mark_does_not():
    def job(values, **attributes):
        return bm.open(xr.DataArray(values, attrs=attributes))._array.identity()

    assert job(PACKED) == job(PACKED, missing_value=-1) != job(PACKED, missing_value=-99)
