import numpy as np
import pytest
from astropy.io import fits
from astropy.table import MaskedColumn, Table
from support import DATA, added_mebibytes, close, countdown, needs_data, needs_proc

import blockmvn as bm


def written(*columns, kind=fits.BinTableHDU):
    kind.from_columns(list(columns), name="T").writeto("t.fits")
    return "t.fits"


def test_a_table_has_names_gaps_and_its_own_types():
    table = Table(
        {
            "object": ["SN 1", "SN 22", "SN 3"],
            "z": np.float32([0.5, 1.5, 2.5]),
            "count": MaskedColumn([1, 2, 3], mask=[False, True, False]),
            "wide": np.uint16([0, 40000, 65535]),
            "good": [True, False, True],
            "band": ["r", "g", "r"],
        }
    )
    table.write("t.fits")
    with pytest.raises(ValueError, match='not numbers: "band"'):
        bm.open("t.fits")
    found = bm.open("t.fits", columns=["z", "count", "wide", "good"]).to_pandas()
    assert list(found.index) == list(table["object"])
    np.testing.assert_array_equal(
        found, [[0.5, 1, 0, 1], [1.5, np.nan, 40000, 0], [2.5, 3, 65535, 1]]
    )


def test_covariates_of_text_come_from_a_table():
    Table({"band": list("rgrgr"), "z": [0, 0, 1, 1, 2]}).write("t.fits")
    fit = bm.fit({"noise": bm.identity(5)}, y := [1, 5, 3, 4, 9], covariates="t.fits")
    x = [[1, 1, 0], [1, 0, 0], [1, 1, 1], [1, 0, 1], [1, 1, 2]]
    close(fit.coefficients, np.linalg.lstsq(x, y)[0])


@pytest.mark.parametrize(("kind", "form"), [(fits.BinTableHDU, "J"), (fits.TableHDU, "I6")])
def test_packed_whole_numbers_are_unpacked(kind, form):
    path = written(fits.Column("a", form, array=[2, -99, 6], null=-99), kind=kind)
    for key, value in {"TSCAL1": 0.5, "TZERO1": 10}.items():
        fits.setval(path, key, value=value, ext=1)
    np.testing.assert_array_equal(bm.open(path)[:, 0], [11, np.nan, 13])


def test_a_column_of_vectors_is_a_matrix():
    path = written(fits.Column("COV", "4D", array=countdown(4)))
    assert bm.open(path).labels is None
    close(bm.cholesky(path).lower, np.linalg.cholesky(countdown(4)))


def test_a_truncated_table_is_refused():
    path = written(fits.Column("a", "D", array=np.arange(2000)))
    with open(path, "r+b") as file:
        file.truncate(9000)
    with pytest.raises(ValueError, match="truncated"):
        bm.open(path)


@needs_proc
def test_a_large_table_keeps_to_the_memory():
    x = np.random.default_rng(0).random((10**6, 12))
    written(*(fits.Column(f"c{at}", "D", array=column) for at, column in enumerate(x.T)))
    call = "bm.covariance('t.fits', 'c.npy', memory='48MiB')"
    assert added_mebibytes(call, "import astropy.io.fits") < 48
    close(np.load("c.npy"), np.cov(x.T))


@needs_data
def test_the_data_vector_beside_the_des_covariance():
    path = DATA / "cosmology/des_sv_ngmix_3z.fits"
    assert bm.open(path).shape == (72, 72)
    values = bm.open(path, name="xi_plus", columns="VALUE")
    assert np.array_equal(values[:, 0], fits.getdata(path, "xi_plus")["VALUE"])
    with pytest.raises(ValueError, match="Pick one with `name`"):
        bm.open(path, columns="VALUE")


def test_an_offset_keeps_its_digits_and_arrays_of_any_length_are_left_aside():
    spectra = fits.Column("spectrum", "PD()", array=np.array([[1.0], [2.0, 3.0]], object))
    path = written(spectra, fits.Column("day", "E", array=[0.125, 0.0625]))
    fits.setval(path, "TZERO2", value=2450000, ext=1)
    assert bm.open(path, columns="day")[:, 0].tolist() == [2450000.125, 2450000.0625]


def test_a_printed_table_has_the_precision_of_its_digits():
    root = np.random.default_rng(0).random((6, 3))
    columns = (fits.Column(f"c{at}", "E14.6", array=x) for at, x in enumerate(root @ root.T))
    with pytest.warns(bm.BlockMVNWarning, match="rank 3"):
        bm.cholesky(written(*columns, kind=fits.TableHDU))
