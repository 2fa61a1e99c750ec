"""The store: its format, lazy reads, and damage."""

import json
import shutil

import numpy as np
import pytest
import zarr
from references import ROOT, direct_sum, error, segy_bytes

import laguerre_gpu as lg
from laguerre_gpu._files.store import format as store_format

TRACES = np.random.default_rng(2).standard_normal((70, 100), np.float32)


@pytest.fixture
def store(tmp_path, monkeypatch):
    monkeypatch.setattr(store_format, "_BLOCK_BYTES", 30000)
    (tmp_path / "in.sgy").write_bytes(segy_bytes(TRACES))
    lg.forward_file(tmp_path / "in.sgy", tmp_path / "a.zarr")
    return tmp_path / "a.zarr"


def test_xarray_opens_it(store):
    dataset = pytest.importorskip("xarray").open_zarr(store)
    assert dataset.coefficients.dims == ("trace", "term")
    assert dataset.dt == 0.004
    assert dataset.n_samples == 100
    assert dataset.format_version == 1
    summed = direct_sum(dataset.coefficients.values, dataset.eta, 0.004 * np.arange(100))
    assert error(summed, TRACES) < 1e-5
    content = segy_bytes(TRACES)
    assert dataset.file_header.values.tobytes() == content[:3600]
    assert dataset.trace_headers.values[69].tobytes() == content[-640:-400]


def test_lazy_reads_touch_only_their_chunks(store):
    whole, lazy = zarr.open_array(store / "coefficients", mode="r")[:], lg.open_store(store)
    for index in (5, -1, slice(None), slice(8, 61), slice(3, None, 13), slice(60, 2, -7)):
        assert np.array_equal(lazy[index].coefficients, whole[index])
    for m in (0, 1, 400, -1):
        assert np.array_equal(lazy.term(m), whole[:, m])
    assert np.array_equal(lazy.term(7, slice(20, 30)), whole[20:30, 7])
    with pytest.raises(IndexError):
        lazy.term(lazy.n_terms)
    (store / "coefficients/c/0/1").unlink()
    assert error(lazy[20:].inverse(), TRACES[20:]) < 1e-5
    assert np.array_equal(lazy.term(0), whole[:, 0])


def test_coefficients_changed_through_zarr_are_read(store):
    array = zarr.open_array(store / "coefficients", mode="r+")
    array[:30] = 0
    lg.inverse_file(store, store.parent / "back.npy")
    assert error(np.load(store.parent / "back.npy"), TRACES * (np.arange(70) >= 30)[:, None]) < 1e-5


def edit(path, **attributes):
    document = json.loads(path.read_text())
    document["attributes"] |= attributes
    path.write_text(json.dumps(document))


def flip(path):
    content = bytearray(path.read_bytes())
    content[50] ^= 1
    path.write_bytes(content)


@pytest.mark.parametrize(
    ("part", "damage", "message"),
    [
        ("coefficients/c/3/1", lambda p: p.unlink(), "coefficients/c/3/1 is missing"),
        ("trace_headers/c/2/0", lambda p: p.unlink(), "trace_headers/c/2/0 is missing"),
        ("file_header/c/0", flip, "file_header/c/0 fails its checksum"),
        ("coefficients/c/7/2", flip, "coefficients/c/7/2 fails its checksum"),
        ("coefficients/c/1/0", lambda p: p.write_bytes(b""), "coefficients/c/1/0 fails"),
        ("trace_headers", shutil.rmtree, "damaged"),
        ("coefficients/zarr.json", lambda p: p.write_text("{"), "damaged"),
        ("zarr.json", lambda p: p.unlink(), "not a coefficient store"),
        ("zarr.json", lambda p: edit(p, format_version=5), "format_version is 5.*upgrade"),
        ("zarr.json", lambda p: edit(p, eta=-1), "damaged"),
        ("zarr.json", lambda p: edit(p, n_samples=np.inf), "damaged"),
        ("zarr.json", lambda p: edit(p, batch_shape=[3]), "damaged"),
    ],
)
def test_damage_is_refused_by_name(store, part, damage, message):
    damage(store / part)
    with pytest.raises(lg.LaguerreError, match=message):
        lg.inverse_file(store, store.parent / "back.sgy")
    assert sorted(path.name for path in store.parent.iterdir()) == ["a.zarr", "in.sgy"]


@pytest.fixture
def labelled_store(tmp_path):
    xarray = pytest.importorskip("xarray")
    labels = {"shot": [10, 20, 30], "line": 0, "time": 0.004 * np.arange(100)}
    lg.transform(xarray.DataArray(TRACES[:3], labels, ("shot", "time"))).save(tmp_path / "a.zarr")
    return tmp_path / "a.zarr"


@pytest.mark.parametrize("chunk", ["traces/shot/c/0", "traces/line/c", "times/time/c/0"])
def test_damaged_labels_are_refused(labelled_store, chunk):
    path = labelled_store / "labels" / chunk
    content = path.read_bytes()
    flipped = [content[:at] + bytes([content[at] ^ 1]) + content[at + 1 :] for at in range(20)]
    for damaged in (*flipped, content[:-1], b"", None):
        path.unlink()
        if damaged is not None:
            path.write_bytes(damaged)
        with pytest.raises(lg.LaguerreError, match="damaged: its labels"):
            lg.Series.load(labelled_store)


def test_labels_without_a_checksum_may_leave_out_a_chunk_of_zeros(labelled_store):
    """Earlier releases wrote labels with the defaults of xarray."""
    xarray = pytest.importorskip("xarray")
    group = labelled_store / "labels" / "traces"
    labels = xarray.load_dataset(group, engine="zarr", consolidated=False)
    labels.drop_encoding().to_zarr(group, mode="w", consolidated=False)
    assert not (group / "line" / "c").exists()
    assert lg.Series.load(labelled_store).coefficients.line == 0


def test_a_store_of_version_1_still_opens(tmp_path):
    """Made once by `forward` from the file below. Never write it again."""
    fixture = ROOT / "tests" / "fixtures" / "version1.zarr"
    traces = (1000 * np.sin(np.outer([1, 2, 3], np.arange(24)) / 5 + 1)).astype(np.int16)
    source = segy_bytes(traces, 2000, code=3, trace=[(108, "h", lambda number: 4 * number)])
    lg.inverse_file(fixture, tmp_path / "back.sgy")
    assert (tmp_path / "back.sgy").read_bytes() == source
    assert error(lg.Series.load(fixture).inverse(), traces) < 1e-5
    assert lg.open_store(fixture).delay().tolist() == [0, 0.004, 0.008]
    # The transform itself is part of the format: the same samples must give the same terms.
    stored = lg.Series.load(fixture)
    again = lg.transform(traces, 0.002, eta=stored.eta, n_terms=stored.n_terms)
    assert error(again.coefficients, stored.coefficients) < 3e-6


@pytest.mark.parametrize(("alpha", "unit", "version"), [(0, 1, 1), (2, 1, 2), (0, 1j, 2)])
def test_the_version_is_the_oldest_that_reads_right(tmp_path, alpha, unit, version):
    series = lg.Series(unit * TRACES, 900, 0.004, 30, alpha=alpha)
    series.save(tmp_path / "a.zarr")
    assert zarr.open_group(tmp_path / "a.zarr", mode="r").attrs["format_version"] == version
    assert np.array_equal(zarr.open_array(tmp_path / "a.zarr/coefficients")[:], unit * TRACES)
    assert repr(lg.Series.load(tmp_path / "a.zarr")) == repr(series)
    assert np.array_equal(lg.open_store(tmp_path / "a.zarr")[:].inverse(), series.inverse())


def test_a_store_of_version_2_still_opens(tmp_path):
    """Made once by `forward --alpha 2` from these traces. Never write it again."""
    fixture, steps = ROOT / "tests" / "fixtures" / "version2.zarr", np.arange(80)
    traces = np.exp(1j * np.outer([0.3, -0.5], steps) - ((steps - 45) / 9) ** 2).astype("c8")
    lg.inverse_file(fixture, tmp_path / "back.npy")
    assert error(np.load(tmp_path / "back.npy"), traces) < 1e-5
    stored = lg.Series.load(fixture)
    again = lg.transform(traces.astype(complex), 0.002, alpha=2, continuation="bounded")
    assert stored.alpha == 2
    assert error(again.coefficients, stored.coefficients) < 1e-4


@pytest.mark.filterwarnings("ignore:Consolidated metadata")
def test_dimensions_that_xarray_renamed(store, tmp_path):
    xarray = pytest.importorskip("xarray")
    whole, expected = xarray.open_zarr(store).load().drop_encoding(), lg.open_store(store)[:]
    offsets = whole.assign_coords(offset=("trace", 25 * np.arange(len(expected))))
    for changed in (
        whole.rename(trace="offset"),
        whole.rename(trace="offset").transpose("term", "header_byte", ...),
        whole.rename(term="m").transpose("m", ...),
        offsets.swap_dims(trace="offset"),
    ):
        changed.to_zarr(tmp_path / "b.zarr", mode="w")
        assert np.array_equal(lg.Series.load(tmp_path / "b.zarr"), expected)
    for changed in (whole.isel(term=0), whole.rename(trace="a", term="b"), whole.expand_dims("x")):
        changed.to_zarr(tmp_path / "b.zarr", mode="w")
        with pytest.raises(lg.LaguerreError, match="needs a term axis"):
            lg.open_store(tmp_path / "b.zarr")


def series_labelled(name, label):
    xarray = pytest.importorskip("xarray")
    traces = xarray.DataArray(TRACES[:3], {name: ("shot", *label)}, ("shot", "time"))
    return lg.transform(traces, 0.004)


@pytest.mark.parametrize(
    ("name", "label", "message"),
    [
        ("v_(m/s)", ([1, 2, 3],), "will be missing"),
        ("well", (["a", None, "c"],), "'well' will have other values"),
        ("depth", ([0, 1, 2], {"scale_factor": 0.1}), "'depth' will have other values"),
        ("depth", ([0, 1, 2], {"_FillValue": 0}), "'depth' will have other values"),
        ("day", ([0, 1, 2], {"units": "days since 2000-01-01"}), "'day' will have other values"),
        ("onset", ([0, 1, 2], {"units": "seconds since shot"}), "Series.load will fail"),
    ],
)
def test_a_label_that_will_not_load_as_it_is_gets_a_warning(tmp_path, name, label, message):
    series = series_labelled(name, label)
    with pytest.warns(lg.LaguerreWarning, match=message):
        series.save(tmp_path / "a.zarr")


@pytest.mark.filterwarnings("error::laguerre_gpu.LaguerreWarning")
@pytest.mark.parametrize(
    "label",
    [
        (["a", "", "c"],),
        ([0.5, np.nan, 2], {"units": "m", "range": (0, 2), "datum": np.float32(0.1)}),
        ([0.5, 1, 2], {"units": "seconds"}),
        (np.array(["2020-01-01", "NaT", "2021-01-01"], "M8[s]"),),
    ],
)
def test_a_label_that_loads_as_it_is_gets_no_warning(tmp_path, label):
    series = series_labelled("label", label)
    series.save(tmp_path / "a.zarr")
    assert lg.Series.load(tmp_path / "a.zarr").coefficients.identical(series.coefficients)


def test_lazy_labels_in_uneven_chunks_are_saved(tmp_path):
    dask_array = pytest.importorskip("dask.array")
    offsets = dask_array.from_array(np.array([10, 20, 30]), chunks=((1, 2),))
    series_labelled("offset", (offsets,)).save(tmp_path / "a.zarr")
    assert lg.Series.load(tmp_path / "a.zarr").coefficients.offset.values.tolist() == [10, 20, 30]
