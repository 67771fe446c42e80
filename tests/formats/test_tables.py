"""Tables as pandas, Dask, Polars and GCTA write them, against what those read back."""

import gzip
import os
import warnings
from pathlib import Path

import dask.dataframe as dd
import numpy as np
import pandas as pd
import polars as pl
import pyarrow as pa
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from support import close, random_covariance

import blockmvn as bm

SIGMA = random_covariance(4, condition=5)
IDS = ["a", "b", "c", "d"]


def index_of(kind, n):
    shuffled = np.random.default_rng(n).permutation(n)
    return {
        "default": pd.RangeIndex(n),
        "shuffled": pd.Index(shuffled),
        "from one": pd.RangeIndex(1, n + 1),
        "ids": pd.Index(1000 + 7 * shuffled),
        "countdown": pd.RangeIndex(2024, 2024 - n, -1),
        "fractions": pd.Index(0.25 + np.arange(n) / 2),
        "text": pd.Index([f"v{at}" for at in shuffled]),
        "odd": pd.Index(["a b", "#2 x", 'q"t', "c,d", "Größe", "1e3x", "x;y", "-"][:n]),
        "days": pd.date_range("2021-02-25", periods=n),
        "zoned": pd.date_range("2021-03-27", periods=n, freq="9h", tz="Europe/Berlin"),
        "months": pd.period_range("2020-11", periods=n, freq="M"),
        "levels": pd.MultiIndex.from_arrays([["e", "w"] * 4, range(10, 18)])[:n],
    }[kind]


KINDS = "default shuffled from_one ids countdown fractions text odd days zoned months levels"
kinds = st.sampled_from([kind.replace("_", " ") for kind in KINDS.split()])


@settings(max_examples=300)
@given(
    st.integers(6, 8),
    st.integers(1, 4),
    kinds,
    kinds,
    st.sampled_from([None, "Date", "id", "when"]),
    st.sampled_from(["f8", "f4", "Float64", "Int64"]),
    st.sampled_from(["", "first row", "first column", "last", "middle"]),
    st.sampled_from(["csv", "tsv", "semicolons", "parquet", "xlsx", "object"]),
)
def test_what_pandas_writes_is_read_as_it_was_or_the_user_is_told(
    n, d, rows, cols, corner, dtype, gaps, form
):
    values = np.random.default_rng(d).normal(3, 1, (n, d)).round(3)
    values = values.round() if dtype == "Int64" else values
    holes = {"first row": 0, "first column": (slice(n - 1), 0), "last": (-1, -1), "middle": (3, 0)}
    values[holes.get(gaps, slice(0))] = np.nan
    frame = pd.DataFrame(values, index_of(rows, n), index_of(cols, d)).astype(dtype)
    frame = frame if rows == "levels" else frame.rename_axis(corner)
    source = f"t.{form}"
    if form == "parquet":
        with warnings.catch_warnings(action="ignore"):
            frame.to_parquet(source)
    elif form == "xlsx" and "zoned" not in (rows, cols):
        frame.to_excel(source)
    elif form in ("object", "xlsx"):
        source = frame
    else:
        marks = {"tsv": {"sep": "\t"}, "semicolons": {"sep": ";", "decimal": ","}}.get(form, {})
        frame.to_csv(source, **marks)
    named = corner and rows != "levels" and form in ("csv", "tsv", "semicolons", "xlsx")
    numeric = rows in ("default", "shuffled", "from one", "ids", "countdown", "fractions")
    # A named column of numbers is data to pandas too, until it is told otherwise.
    options = {"index": corner} if named and numeric else {}
    with warnings.catch_warnings(record=True) as told:
        warnings.simplefilter("always", bm.BlockMVNWarning)
        try:
            saved = bm.open(source, **options).save("t.zarr", overwrite=True)
        except bm.BlockMVNError as error:
            warnings.warn(str(error), bm.BlockMVNWarning, stacklevel=1)
    if said := [str(w.message) for w in told if w.category is bm.BlockMVNWarning]:
        assert form not in ("parquet", "object")
        assert source in said[0]
        return
    np.testing.assert_allclose(saved[:], frame.to_numpy(float, na_value=np.nan), rtol=1e-6)
    if cols not in ("default", "months"):
        # The labels are pandas' own keys: a mean under them, backwards, finds its columns.
        identity = pd.DataFrame(np.eye(d), saved.labels, saved.labels)
        backwards = pd.Series(np.arange(d), frame.columns)[::-1]
        if list(range(d)) not in (list(frame.columns), list(backwards.index)):
            close(bm.cholesky(identity).correlate(np.zeros(d), mean=backwards), np.arange(d))


def table(text):
    Path("t.csv").write_text(text)
    return bm.open("t.csv")


BODY = "2.91,3.02,3.13\n2.95,3.11,3.08\n3.05,2.99,3.21\n2.89,3.07,3.16\n3.01,3.03,3.12"


def with_names(*names):
    return "\n".join(f"{a},{b}" for a, b in zip(names, BODY.split(), strict=True))


@pytest.mark.parametrize(
    "text",
    [
        "when,2,5,10\n" + with_names(*(f"2021-03-0{at}" for at in range(1, 6))),
        "Tag,2,5,10,\n"
        + with_names(*(f"0{at}.03.2021" for at in range(1, 6))).replace("\n", ",\n")
        + ",",
        "quarter,0.25,0.5,1\n" + with_names(*(f"2020Q{at % 4 + 1}" for at in range(5))),
        "sample,400,410,420\n" + with_names(*"ABCDE"),
        "sample,400.5,410.5,420.5\n" + with_names(*"ABCDE"),
        ",0.5,1.5,2.5\n" + with_names(*range(5)),
        ",0,1,2\n" + with_names(17, 4, 9, 2, 30),
    ],
)
def test_a_header_of_numbers_is_no_observation(text):
    close(table(text), np.loadtxt(BODY.split(), delimiter=","))


@pytest.mark.parametrize("text", ["2,5,10\n" + BODY, "bond,2,5,10\n" + with_names(*"ABCDE")])
def test_a_first_row_unlike_the_others_is_told_and_settled(text):
    with pytest.warns(bm.BlockMVNWarning, match="header=True"):
        bm.covariance(table(text))
    close(bm.open("t.csv", header=True), np.loadtxt(BODY.split(), delimiter=","))
    assert bm.covariance(bm.open("t.csv", header=False)).shape == (3, 3)


def test_numpys_header_is_the_header_that_is_asked_for():
    np.savetxt("t.csv", SIGMA, delimiter=",", header="a,b,c,d")
    close(bm.open("t.csv", header=True), SIGMA)
    Path("t.csv").write_text("Yields\n2,5,10\n" + BODY)
    assert bm.open("t.csv", header=True).labels == ["2", "5", "10"]


def test_a_variable_may_be_called_what_heads_a_column_of_names():
    assert table("time,1,0.5\nspeed,0.5,1").labels == ["time", "speed"]


@pytest.mark.parametrize(
    "names", [("#1 a", "b", "c", "d", "e"), ("a", "b", "#3 c", "#4 d", "#5 e")]
)
def test_a_name_may_begin_with_a_hash(names):
    found = table("# wells, 2021\nwell,x,y,z\n" + with_names(*names) + "\n# the end")
    close(found, np.loadtxt(BODY.split(), delimiter=","))
    assert found[names[2], 0] == 3.05


def test_a_row_that_is_struck_out_is_told():
    with pytest.warns(bm.BlockMVNWarning, match="line 4.*skipped"):
        bm.covariance(table("well,x,y,z\n" + with_names("a", "b", "# c", "d", "e")))


def test_missing_values_at_the_edges_are_rows_and_columns():
    values = np.full((7, 4), np.nan)
    values[2:, 1:3] = np.arange(10).reshape(5, 2) + 0.5
    np.savetxt("t.txt", values)
    np.testing.assert_array_equal(bm.open("t.txt"), values)


@pytest.mark.parametrize("variants", [[0], [0, 1], [5]])
def test_a_variant_without_correlations_is_named_wherever_it_is(variants):
    ld = np.corrcoef(np.random.default_rng(0).random((6, 20)))
    ld[variants] = ld[:, variants] = np.nan
    np.savetxt("r.ld", ld, "%.4f")
    with pytest.raises(ValueError, match=f"variable {variants[0]} "):
        bm.cholesky("r.ld")


def write_ids(stem="k"):
    Path(f"{stem}.grm.id").write_text("".join(f"herd {name}\n" for name in IDS))


def listed(values=SIGMA):
    pairs = zip(*np.tril_indices(len(values)), strict=True)
    return [f"{i + 1}\t{j + 1}\t1e3\t{values[i, j]:.6e}\n" for i, j in pairs]


def test_gcta_lists():
    write_ids()
    Path("k.grm.gz").write_bytes(gzip.compress("".join(listed()).encode()))
    thin = np.where(np.abs(SIGMA) > 0.1, SIGMA, 0)
    pairs = np.argwhere(np.tril(thin))[::-1]
    Path("k.grm.sp").write_text("".join(f"{i} {j} {thin[i, j]}\n" for i, j in pairs))
    for name, expected, precision in (("k.grm.gz", SIGMA, 1e-6), ("k.grm.sp", thin, 1e-15)):
        close(bm.open(name), expected, precision)
        assert bm.open(name).labels == IDS
    picked = bm.open("k.grm.sp", columns=["d", "a"])
    assert picked.labels == ["d", "a"]
    close(picked, thin[:, [3, 0]])
    np.savetxt("square.grm.gz", SIGMA)
    close(bm.open("square.grm.gz"), SIGMA)


@pytest.mark.parametrize(
    ("name", "text", "message"),
    [
        ("k.grm", "".join(listed()[:-1]), "truncated"),
        ("k.grm", "".join(listed()[:6]), "id file has 4"),
        ("k.grm", "".join(listed()[:4] + listed()[5:]), "line 5: an entry is missing"),
        ("k.grm", "".join(listed()) + "5 1 x\n", "line 11"),
        ("k.grm.sp", "0 0 1\n1 1 1\n2 2 1\n", "lacks 1 of its 4"),
        ("k.grm.sp", "1 1 1\n4 4 1\n", "from 0 to 3"),
        ("k.grm.sp", "0 1 .5\n1 0 .5\n", "twice"),
    ],
)
def test_a_gcta_list_that_is_not_whole_is_refused(name, text, message):
    write_ids()
    Path(name).write_text(text)
    with pytest.raises(ValueError, match=message):
        bm.open(name)


@pytest.mark.parametrize("linked", [["k.grm.bin"], ["k.grm.bin", "k.grm.id"]])
def test_ids_are_found_beside_a_link_and_never_replaced(linked):
    write_ids()
    SIGMA[np.tril_indices(4)].astype("<f4").tofile("k.grm.bin")
    for at, name in enumerate(linked):
        os.renames(name, f"store/{at}/hash{name[1:]}")
        os.symlink(f"store/{at}/hash{name[1:]}", name)
    assert bm.open("k.grm.bin").labels == IDS
    with pytest.raises(ValueError, match="inputs are never"):
        bm.cholesky("k.grm.bin", "k.grm.id", overwrite=True)


FRAME = pd.DataFrame(np.random.default_rng(0).random((24, 3)), columns=["x", "y", "z"])


def test_a_folder_of_parquet_parts_keeps_their_order_and_index():
    frame = FRAME.set_axis(pd.Index([f"s{at:02}" for at in range(24)], name="site"))
    dd.from_pandas(frame, npartitions=12).to_parquet("t")
    Path("t/_SUCCESS").touch()
    close(bm.open("t"), frame)
    close(bm.open("t")["s21"], frame.loc["s21"])
    Path("t/part.3.parquet").write_bytes(b"")
    with pytest.raises(ValueError, match=r"part\.3\.parquet"):
        bm.open("t")


def test_the_names_of_a_partitioned_folder_are_a_column():
    frame = FRAME.assign(herd=["a", "b"] * 12)
    frame.to_parquet("t", partition_cols=["herd"], index=False)
    with pytest.raises(ValueError, match='not numbers: "herd"'):
        bm.open("t")
    centred = FRAME - frame.groupby("herd").transform("mean")
    close(bm.covariance("t", groups="herd"), centred.T @ centred / 22)


@pytest.mark.parametrize("form", ["csv", "parquet"])
@pytest.mark.parametrize("called", [None, ["region", "year"]])
def test_two_levels_of_names(form, called):
    names = pd.MultiIndex.from_product([["it's", "west"], [2020, 2021]], names=called)
    with warnings.catch_warnings(action="ignore"):
        getattr(pd.DataFrame(SIGMA, names, names).iloc[::-1], f"to_{form}")(f"s.{form}")
    b = pd.Series([1.0, 2, 3, 4], names)
    close(bm.cholesky(f"s.{form}").solve(b[::-1]), np.linalg.solve(SIGMA, b))


@pytest.mark.parametrize("make", [pl.DataFrame, pa.table, pa.record_batch])
def test_polars_and_arrow_keep_names_and_gaps(make):
    frame = make({"who": ["p", "q", "r"], "a": [1, None, 3], "b": [0.5, 1.5, None]})
    matrix = bm.open(frame)
    assert matrix.labels == ["a", "b"]
    np.testing.assert_array_equal(matrix[["r", "q"]], [[3, np.nan], [np.nan, 1.5]])


def test_series_and_frames_without_names_go_by_position():
    sigma = pd.DataFrame(SIGMA, IDS, IDS)
    expected = np.linalg.solve(SIGMA, [1, 2, 3, 4])
    for b in (pl.Series([1, 2, 3, 4]), pa.array([1, 2, 3, 4]), pa.chunked_array([[1], [2, 3, 4]])):
        close(bm.cholesky(sigma).solve(b), expected)
    z = pl.DataFrame(np.eye(4))
    close(bm.cholesky(sigma).correlate(z), np.linalg.cholesky(SIGMA).T)


@pytest.mark.parametrize("lazy", [pl.LazyFrame({"a": [1.0]}), dd.from_pandas(FRAME, 2)])
def test_a_lazy_frame_is_refused_with_the_way_out(lazy):
    with pytest.raises(ValueError, match="Parquet"):
        bm.covariance(lazy)


@pytest.mark.parametrize(
    ("name", "text", "how"),
    [
        ("y.phen", "F 7 NA\nF 5  2.5\nG\t6 3.5\n", {}),
        ("y.pheno", "1 7 0.5 NA\r\n1 5 0.5 2.5\r\n2 6 0.5 3.5\r\n", {"columns": "2"}),
        ("y.fam", "F 7 0 0 1 NA\nF 5 dad 0 2 2.5\nG 6 0 0 1 3.5\n", {"columns": "PHENO1"}),
        ("y.phen", "FID IID height\nF 7 NA\nF 5 2.5\nG 6 3.5\n", {}),
        ("y.txt", "F p7 NA\nF p5 2.5\nG p6 3.5\n", {"index": 1}),
    ],
)
def test_phenotypes_as_gcta_and_plink_take_them(name, text, how):
    Path(name).write_bytes(text.encode())
    y = bm.open(name, **how).to_pandas()
    assert [str(key)[-1] for key in y.index] == ["7", "5", "6"]
    np.testing.assert_array_equal(y, [[np.nan], [2.5], [3.5]])


def test_traits_alone_are_no_ids():
    Path("y.pheno").write_text("0.5 1 2\n1.5 0 3\n2.5 2 4\n3.5 1 1\n")
    assert bm.open("y.pheno").shape == (4, 3)


def test_a_far_minus_nine_is_told_of():
    with pytest.warns(bm.BlockMVNWarning, match="PLINK"):
        bm.fit({"noise": bm.identity(9)}, [-9, *np.linspace(-1, 1, 8)])
