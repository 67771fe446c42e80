"""Who is who, against pandas' own alignment and dense NumPy."""

import datetime
import warnings
from pathlib import Path

import numpy as np
import pandas as pd
import polars as pl
import pyarrow as pa
import pytest
import scipy.stats
import xarray as xr
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy.spatial.distance import cdist
from support import added_mebibytes, close, invoke, needs_proc, random_covariance, refusal, report

import blockmvn as bm

D = 5
SIGMA = random_covariance(D, condition=5)
MEAN = np.array([10.5, 20.5, 30.5, 40.5, 50.5])
KEYS = {
    "text": pd.Index(["ewe", "ram b", "Größe", "=1+1", "x #2"]),
    "integers": pd.Index([1005, 1001, 7, 1002, 100000]),
    "from one": pd.Index([3, 1, 2, 5, 4]),
    "years": pd.Index(range(2019, 2024)),
    "days": pd.date_range("2021-03-01", periods=D),
    "instants": pd.date_range("2021-03-01 09:30", periods=D, freq="1500ms"),
}
AS_TEXT = {"=1+1": "'=1+1"}


def mean_of(sigma, mean):
    return np.asarray(bm.cholesky(sigma).correlate(np.zeros(len(bm.open(sigma))), mean=mean))


def frame_by(route, frame, stem):
    """A frame with an index, as each route would bring it."""
    table = frame.rename(columns=str).rename_axis("key").reset_index()
    if route == "csv":
        frame.rename_axis("key").to_csv(f"{stem}.csv")
        return bm.open(f"{stem}.csv", index="key", header=True)
    if route == "key last":
        table[[*table.columns[1:], "key"]].to_csv(f"{stem}.tsv", sep="\t", index=False)
        return bm.open(f"{stem}.tsv", index="key", header=True)
    if route == "xlsx":
        table.replace(AS_TEXT).rename(columns=AS_TEXT).to_excel(f"{stem}.xlsx", index=False)
        return bm.open(f"{stem}.xlsx", index="key", header=True)
    if route == "parquet":
        frame.rename(columns=str).to_parquet(f"{stem}.parquet")
        return f"{stem}.parquet"
    if route in ("polars", "arrow", "column"):
        make = {"polars": pl.from_pandas, "arrow": pa.table, "column": pd.DataFrame}[route]
        return bm.open(make(table), index="key")
    if route == "saved":
        return bm.open(frame).save(f"{stem}.zarr", overwrite=True)
    if route == "pandas":
        return frame
    sides = {"i": frame.index, "j": frame.columns}
    array = xr.DataArray(frame.to_numpy(), {k: np.asarray(v) for k, v in sides.items()}, ("i", "j"))
    if route == "netcdf":
        array.rename("x").to_netcdf(f"{stem}.nc")
    if route == "zarr":
        array.rename("x").to_zarr(f"{stem}.x.zarr", mode="w", consolidated=False, zarr_format=2)
    return {"netcdf": f"{stem}.nc", "zarr": f"{stem}.x.zarr"}.get(route, array)


ROUTES = ["pandas", "csv", "key last", "xlsx", "parquet", "polars", "arrow", "column", "saved"]
ROUTES += ["xarray", "netcdf", "zarr"]
orders = st.permutations(range(D)).map(list)


@settings(max_examples=100)
@given(
    st.sampled_from(sorted(KEYS)),
    st.lists(st.sampled_from(ROUTES), min_size=3, max_size=3),
    st.lists(orders, min_size=4, max_size=4),
)
def test_any_order_by_any_route_gives_the_same_result(kind, routes, shuffles):
    keys, (rows, of_mean, of_x, of_b) = KEYS[kind], shuffles
    x = np.random.default_rng(0).normal(30, 1, (4, D))
    sigma = frame_by(routes[0], pd.DataFrame(SIGMA, keys, keys).iloc[rows], "sigma")
    mean = frame_by(routes[1], pd.DataFrame({"mean": MEAN}, keys).iloc[of_mean], "mean")
    data = frame_by(routes[2], pd.DataFrame(x, list("wxyz"), keys).iloc[:, of_x], "x")
    factor = bm.cholesky(sigma)
    close(factor.logpdf(data, mean=mean), scipy.stats.multivariate_normal(MEAN, SIGMA).logpdf(x))
    close(bm.from_correlation(pd.DataFrame(np.eye(D), keys, keys), mean)[:], np.diag(MEAN**2))
    b = frame_by(routes[1], pd.DataFrame(x.T, keys, list("wxyz")).iloc[of_b], "b")
    close(factor.solve(b), np.linalg.solve(SIGMA, x.T))
    seen = of_b[:2]
    rest = [at for at in range(D) if at not in seen]
    values = frame_by(routes[2], pd.DataFrame({"y": x[0]}, keys).iloc[seen[::-1]], "y")
    found = bm.condition(sigma, list(map(str, keys[seen])), values, mean=mean).mean
    shift = np.linalg.solve(SIGMA[np.ix_(seen, seen)], (x[0] - MEAN)[seen])
    close(found, MEAN[rest] + SIGMA[np.ix_(rest, seen)] @ shift)


@pytest.mark.parametrize(
    ("ours", "theirs"),
    [
        ([100000, 7], ["7.0", "1e+05"]),
        (["007", "012"], [12, 7]),
        (pd.to_datetime(["2021-03-01", "2021-03-02"]), ["2021/03/02", "2021-03-01T00:00"]),
        (
            pd.to_datetime(["2021-03-01 12:00", "2021-03-01 13:00"], utc=True),
            ["2021-03-01T14:00+01:00", "2021-03-01 07:00:00-05:00"],
        ),
        (pd.to_timedelta([1, 36], "h"), ["129600000 milliseconds", "1:00:00"]),
        (
            pd.MultiIndex.from_product([["a"], pd.to_datetime(["2021-03-01", "2021-03-02"])]),
            [("a", datetime.date(2021, 3, 2)), ("a", datetime.date(2021, 3, 1))],
        ),
        (["é", "b"], ["b ", "e\u0301"]),
    ],
)
def test_one_key_in_two_spellings(ours, theirs):
    close(mean_of(pd.DataFrame(np.eye(2), ours, ours), pd.Series([2.0, 1.0], theirs)), [1, 2])


@pytest.mark.parametrize(
    ("ours", "theirs"),
    [
        (["1", "2"], ["1.0", "001"]),
        (["a", "b"], ["B", "A"]),
        ([2**53, 5], [2**53 + 1, 5]),
        (["2021-03-01 00:00:00.000000001", "x"], ["2021-03-01", "x"]),
    ],
)
def test_keys_that_only_look_alike_are_a_mismatch(ours, theirs):
    with pytest.raises(ValueError, match="do not match"):
        mean_of(pd.DataFrame(np.eye(2), ours, ours), pd.Series([2.0, 1.0], theirs))


def test_row_numbers_that_could_be_ids_are_told_and_settled():
    sigma = pd.DataFrame(SIGMA, KEYS["from one"], KEYS["from one"])
    Path("m.csv").write_text(",x\n" + "".join(f"{i + 1},{x}\n" for i, x in enumerate(MEAN)))
    with pytest.warns(bm.BlockMVNWarning, match="index=0"):
        close(mean_of(sigma, "m.csv"), MEAN)
    close(mean_of(sigma, bm.open("m.csv", index=0)), MEAN[sigma.index - 1])
    close(mean_of(sigma, bm.open("m.csv", index=False)), MEAN)
    close(mean_of(sigma.sort_index().sort_index(axis=1), "m.csv"), MEAN)  # both readings agree
    sigma.to_csv("s.csv")
    np.save("z.npy", np.zeros((1, D)))
    for flag, expected in (("0", MEAN[sigma.index - 1]), ("false", MEAN)):
        done = invoke(f"correlate s.csv z.npy --mean m.csv --index {flag} -o {flag}.npy")
        assert "warning" not in done.stderr
        close(np.load(f"{flag}.npy")[0], expected)
        bm.cholesky(sigma, "f.zarr")
        report(f"simulate f.zarr -n 1 --seed 1 --mean m.csv --index {flag} -o x{flag}.npy")
        close(np.load(f"x{flag}.npy")[0] - bm.simulate(SIGMA, 1, seed=1)[0], expected)


@pytest.mark.parametrize(
    "content",
    ["id,mean\n7,2.5\n9,1.5", "animal,mean\n7,2.5\n9,1.5", "7 2.5\n9 1.5", "mean,ID\n2.5,7\n1.5,9"],
)
def test_a_vector_beside_a_column_of_numeric_ids(content):
    Path("m.txt").write_text(content)
    close(mean_of(pd.DataFrame(np.eye(2), [9, 7], [9, 7]), "m.txt"), [1.5, 2.5])


def test_two_columns_of_which_neither_is_known_for_ids_are_refused():
    Path("m.csv").write_text("mean,sd\n7,2.5\n9,1.5\n8,1")
    with pytest.raises(ValueError, match="`index`"):
        mean_of(np.eye(3), "m.csv")


def test_ids_are_not_taken_for_data_in_silence():
    Path("t.csv").write_text("sample_id,a\n11,0.5\n12,1.5\n14,3.5")
    with pytest.warns(bm.BlockMVNWarning, match='index="sample_id"'):
        assert bm.covariance("t.csv").shape == (2, 2)
    close(bm.covariance(bm.open("t.csv", index="sample_id")), [[np.var([0.5, 1.5, 3.5], ddof=1)]])
    assert bm.covariance(bm.open("t.csv", index=False)).shape == (2, 2)


@pytest.mark.parametrize("header", ["FID IID y z", "#FID\tIID\ty\tz", "fid,iid,y,z"])
@pytest.mark.parametrize("family", ["0", "herd"])
@pytest.mark.parametrize("ids", [["a", "b"], ["17", "4"]])
def test_plink_tables_go_by_the_individual(header, family, ids):
    mark = header.lstrip("#")[3]
    rows = [[family, ids[1], "2.5", "0"], [family, ids[0], "1.5", "0"]]
    Path("p.txt").write_text("\n".join([header, *map(mark.join, rows)]))
    table = bm.open("p.txt")
    assert (table.shape, table.attrs["index"]) == ((2, 2), header.lstrip("#").split(mark)[:2])
    close(mean_of(pd.DataFrame(np.eye(2), ids, ids), bm.open("p.txt", columns="y")), [1.5, 2.5])


def test_plink_families_settle_repeated_ids_and_its_code_for_a_gap_is_told():
    Path("p.txt").write_text("FID IID y\nf2 1 -9\nf1 1 1.5\n")
    sigma = pd.DataFrame(np.eye(2), ["f1:1", "f2:1"], ["f1:1", "f2:1"])
    with pytest.warns(bm.BlockMVNWarning, match="-9"):
        close(mean_of(sigma, "p.txt"), [1.5, -9])


SITES = pd.DataFrame(np.random.default_rng(1).random((6, 3)), columns=["x", "y", "zinc"])
SITES["site"] = list("ABCDEF")


def kriged(sites, places):
    xy = sites[["x", "y"]]
    return np.exp(-cdist(places, xy)) @ np.linalg.solve(np.exp(-cdist(xy, xy)), sites.zinc)


@pytest.mark.parametrize("form", ["csv", "parquet", "pandas", "polars"])
def test_a_column_that_was_not_picked_is_used_if_it_has_the_keys(form):
    SITES.to_csv("p.csv", index=False)
    SITES.to_parquet("p.parquet")
    source = {"pandas": SITES, "polars": pl.from_pandas(SITES)}.get(form, f"p.{form}")
    field = bm.kernel(bm.open(source, columns=["x", "y"]), "exponential", range=1)
    expected = kriged(SITES[:4], SITES[["x", "y"]][4:])
    values = SITES[:4].set_index("site").zinc[::-1]
    close(bm.condition(field, range(4), values).mean, expected)
    SITES[:4][::-1].to_csv("v.csv", index=False)
    close(bm.condition(field, range(4), bm.open("v.csv", columns="zinc")).mean, expected)
    with pytest.warns(bm.BlockMVNWarning, match="index='site'"):
        bm.condition(field, range(4), values.rename({"A": "a typo"}))


def test_index_on_the_command_line_serves_each_file_that_has_the_column():
    SITES.to_csv("p.csv", index=False)
    SITES[:4][::-1][["zinc", "site"]].to_csv("v.csv", index=False)
    line = "condition p.csv --columns x,y --model exponential --range 1 --values v.csv --given"
    report(f"{line} A,B,C,D --index site -o k.csv")
    found = pd.read_csv("k.csv", index_col=0)["mean"]
    assert list(found.index) == ["E", "F"]
    close(found, kriged(SITES[:4], SITES[["x", "y"]][4:]))
    SITES[:4].set_index("site").zinc.to_csv("v.csv")
    assert 'no column "stie"' in refusal(f"{line} 0:4 --index stie -o other.csv")


def test_a_sorted_frame_is_matched_by_position_with_a_covariance_without_labels():
    sites, places = SITES.sort_values("x"), np.array([[0.5, 0.5]])
    field = bm.kernel(np.vstack([sites[["x", "y"]], places]), "exponential", range=1)
    close(bm.condition(field, range(6), sites.zinc).mean, kriged(sites, places))
    with pytest.warns(bm.BlockMVNWarning, match="by position"):
        bm.condition(field, [4, 2], pd.Series({2: 1.0, 4: 2.0}))


def test_points_whose_names_repeat_still_match_where_they_do_not():
    sites, places = SITES.sort_values("x"), SITES.iloc[[1, 0]][["x", "y"]] / 2
    field = bm.kernel(pd.concat([sites[["x", "y"]], places]), "exponential", range=1)
    assert field.labels is None
    close(bm.condition(field, range(6), sites.zinc.sort_values()).mean, kriged(sites, places))


def test_variables_are_given_by_any_kind_of_key():
    days = KEYS["days"]
    sigma = pd.DataFrame(SIGMA, days, days)
    expected = bm.condition(SIGMA, [3, 1], [1, 2]).mean
    for chosen in (days[[3, 1]], days[[3, 1]].to_numpy(), ["2021-03-04", "2021-03-02"]):
        close(bm.condition(sigma, chosen, [1, 2]).mean, expected)
    mask = xr.DataArray([False, True, False, False, False], {"t": days[::-1]})
    assert bm.condition(sigma, mask, [1]).indices.tolist() == [0, 1, 2, 4]
    close(bm.open(sigma)[mask.to_series()], SIGMA[3:4])
    ids = KEYS["integers"]
    close(bm.condition(pd.DataFrame(SIGMA, ids, ids), [1002, 1001], [1, 2]).mean, expected)
    ids = KEYS["from one"]
    with pytest.warns(bm.BlockMVNWarning, match="taken as positions"):
        close(bm.condition(pd.DataFrame(SIGMA, ids, ids), [3, 1], [1, 2]).mean, expected)


@pytest.mark.parametrize("form", ["series", "xarray", "text", "bare text", "parquet"])
def test_groups_go_by_the_names_of_the_rows(form):
    table = SITES.set_index("site")
    groups = pd.Series([1, 1, 2, 2, 2, 1], table.index, name="soil")
    centred = table - table.groupby(groups).transform("mean")
    mixed = groups.iloc[[3, 0, 5, 1, 2, 4]]
    mixed.to_csv("g.csv", header=form == "text")
    mixed.to_frame().to_parquet("g.parquet")
    given = {"series": mixed, "xarray": mixed.to_xarray(), "parquet": "g.parquet"}.get(
        form, "g.csv"
    )
    close(bm.covariance(table, groups=given), centred.T @ centred / 4)


def test_groups_are_a_column_of_any_table():
    table = SITES.assign(soil=list("aabbba"))[["x", "soil", "y", "site"]]
    centred = table[["x", "y"]] - table.groupby("soil")[["x", "y"]].transform("mean")
    for make in (pl.from_pandas, pa.table):
        close(bm.covariance(make(table.iloc[:, :3]), groups="soil"), centred.T @ centred / 4)
    table.to_csv("t.csv", index=False)
    report("covariance t.csv --groups soil --index site -o s.npy")
    close(np.load("s.npy"), centred.T @ centred / 4)


def test_the_parameters_of_a_margin_agree_with_each_other():
    low, width = pd.Series({"a": 10.0, "b": 20.0}), pd.Series({"b": 1.0, "a": 0.001})
    with pytest.warns(bm.BlockMVNWarning, match="different orders"):
        x = bm.simulate(np.eye(2), 50, margins=scipy.stats.uniform(low, width), seed=1)
    assert x[:, 0].max() < 10.001 < 20.5 < x[:, 1].max()


def test_two_keyed_inputs_agree_with_each_other_when_the_covariance_has_no_labels():
    x = pd.DataFrame(np.random.default_rng(0).normal(MEAN, 1, (3, D)), columns=KEYS["text"])
    mean = pd.Series(MEAN, KEYS["text"])[::-1]
    with pytest.warns(bm.BlockMVNWarning, match="different orders"):
        found = bm.cholesky(SIGMA).logpdf(x, mean=mean)
    close(found, scipy.stats.multivariate_normal(MEAN, SIGMA).logpdf(x))


@pytest.mark.parametrize("route", ["csv", "parquet", "pandas", "saved"])
def test_the_names_of_many_rows_are_kept_matched_and_stored(route):
    names = pd.Index([f"é{at}" for at in np.random.default_rng(0).permutation(21_000)])
    table = pd.DataFrame({"a": np.arange(21_000) + 0.5}, names)
    source = frame_by(route, table, "t")
    with warnings.catch_warnings(action="ignore"):
        bm.cholesky([[4.0]]).whiten(source, "z.zarr")
        found = xr.open_zarr("z.zarr")["data"].to_pandas()
    assert list(found.index) == list(names)
    assert bm.open("z.zarr")[names[-1], 0] == found.iloc[-1, 0] == table.a.iloc[-1] / 2
    sd = table.a.sort_index()
    scaled = bm.from_correlation(bm.kernel(source, "exponential", range=1), sd)
    close(scaled[:3, :3].diagonal(), table.a[:3] ** 2)


@needs_proc
@pytest.mark.parametrize("name", ["t.csv", "t.parquet"])
@pytest.mark.parametrize("out", ["z.zarr", "z.csv", "z.h5"])
def test_the_names_of_rows_keep_to_the_budget(name, out):
    table = pd.DataFrame({"a": 0.5}, [f"the patient numbered {at}" for at in range(250_000)])
    table.to_csv("t.csv")
    table.to_parquet("t.parquet")
    table[:50].to_parquet("few.parquet")
    setup = f"f = bm.cholesky([[1.0]]); f.whiten('few.parquet', 'few{out}')"
    assert added_mebibytes(f"f.whiten({name!r}, {out!r}, memory='24MiB')", setup) < 24
