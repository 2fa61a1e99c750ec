"""A survey gather by gather: headers, positions, delays, many files and dead traces."""

import gzip
import json
import os
import pickle
from dataclasses import replace
from pathlib import Path

import numpy as np
import pytest
import segyio
import zarr
from hypothesis import given
from hypothesis import strategies as st
from references import ROOT, error, host, segy_bytes, su_bytes
from typer.testing import CliRunner

import laguerre_gpu as lg
from laguerre_gpu._cli import app
from laguerre_gpu._files.checksum import checksum

DT = 0.004
TRACES = np.random.default_rng(0).standard_normal((12, 100), np.float32)
FIELDS = [
    (8, "i", lambda n: (7, 3, 5)[n % 3]),
    (108, "h", lambda n: 4 * n),
    (72, "i", 1234),
    (70, "h", -100),
]


@pytest.fixture(autouse=True)
def _in_a_folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    monkeypatch.setattr("laguerre_gpu._files.store.format._BLOCK_BYTES", 16_000)
    Path("in.sgy").write_bytes(segy_bytes(TRACES, trace=FIELDS))


def run(*arguments, status=0):
    result = CliRunner().invoke(app, list(arguments), catch_exceptions=False)
    assert result.exit_code == status, result.output
    return result.output


def version(store):
    return json.loads(Path(store, "zarr.json").read_text())["attributes"]["format_version"]


def header_bytes(path, start=3600, size=640):
    content = Path(path).read_bytes()
    return content[:start], [content[at : at + 240] for at in range(start, len(content), size)]


@pytest.mark.parametrize("shuffled", [False, True])
def test_the_shots_of_a_real_survey(data, rng, monkeypatch, shuffled):
    monkeypatch.setattr("laguerre_gpu._files.store.format._BLOCK_BYTES", 1 << 20)
    whole = lg.read_gather(data / "gathers" / "viking_small.segy")
    lg.write_gather("v.sgy", whole[rng.permutation(480)] if shuffled else whole)
    lg.forward_file("v.sgy", "v.zarr")
    with segyio.open("v.sgy", ignore_geometry=True) as file:
        shots, traces = file.attributes(segyio.TraceField.FieldRecord)[:], file.trace.raw[:]
        offsets = file.attributes(segyio.TraceField.offset)[:]
    both = list(zip(lg.read_gathers("v.sgy"), lg.open_store("v.zarr").gathers(), strict=True))
    assert [a[0] for a, _ in both] == [b[0] for _, b in both] == list(dict.fromkeys(shots))
    for (shot, gather), (_, series) in both:
        assert np.array_equal(gather.traces, traces[shots == shot])
        assert error(series.inverse(), gather.traces) < 1e-5
        for own in (gather, series):
            assert np.array_equal(own.headers["offset"], offsets[shots == shot])
    for name in ("v.sgy", "v.zarr"):
        facts = json.loads(run("info", name, "--json"))
        assert facts["n_shots"] == 4
        assert facts["shot_sizes"] == [120] * 4
    run("plot", "v.zarr", "--gather", str(shots[0]), "--original", "v.sgy")
    assert "no trace has offset 1" in run("plot", "v.sgy", "--gather", "offset=1", status=2)


@pytest.mark.parametrize("name", ["f3.sgy", "f3-lsb.sgy", "small.su", "small-lsb.su"])
def test_every_field_equals_segyios(data, monkeypatch, name):
    monkeypatch.setattr("laguerre_gpu._files.store.format._BLOCK_BYTES", 1 << 18)
    path, order = data / "formats" / name, "little" if "lsb" in name else "big"
    lg.forward_file(path, "a.zarr", dt=DT)
    store, gather = lg.open_store("a.zarr"), lg.read_gather(path, DT)
    opener = segyio.su.open if name.endswith("su") else segyio.open
    with opener(path, ignore_geometry=True, endian=order) as file:
        for key, number in segyio.tracefield.keys.items():
            for own in (store, gather):
                assert np.array_equal(own.headers[key], file.attributes(number)[:]), key


def test_positions_have_their_scalars():
    fields = {"SourceGroupScalar": [-100, 10, 0], "SourceX": 250, "GroupY": [1, 2, 3]}
    fields |= {
        "ElevationScalar": -10,
        "SourceSurfaceElevation": 50,
        "SourceDepth": 80,
        "ReceiverGroupElevation": -7,
    }
    gather = lg.Gather(TRACES[:3], DT, headers=fields)
    lg.transform(gather).save("a.zarr")
    for chunk in Path("a.zarr/coefficients/c").rglob("*/*"):
        chunk.unlink()
    for own in (gather, lg.transform(gather), lg.open_store("a.zarr")):
        found = {name: values.tolist() for name, values in own.positions.items()}
        assert found == {
            "source_x": [2.5, 2500, 250],
            "source_y": [0] * 3,
            "source_z": [-3] * 3,
            "receiver_x": [0] * 3,
            "receiver_y": [0.01, 20, 3],
            "receiver_z": [-0.7] * 3,
        }
    assert not lg.transform(TRACES, DT).positions


@pytest.mark.parametrize(
    "index", [5, slice(9, 1, -3), [7, 1, 7, -1], np.arange(12) % 5 == 1, np.int64(3)]
)
def test_headers_follow_an_index(xp, index):
    gather = lg.read_gather("in.sgy")
    lg.forward_file("in.sgy", "a.zarr")
    series = lg.transform(replace(gather, traces=xp.asarray(gather.traces)))
    lazy, loaded = lg.open_store("a.zarr"), lg.Series.load("a.zarr")
    for own in (gather[index], *(s[index].to_gather() for s in (series, lazy, loaded))):
        assert error(own.traces, TRACES[index]) < 1e-5
        assert np.array_equal(own.headers["offset"], 25 * np.arange(12)[index])
        assert np.allclose(own.delay, DT * np.arange(12)[index])


def test_wrong_indices():
    lg.forward_file("in.sgy", "a.zarr")
    for own in (lg.read_gather("in.sgy"), lg.open_store("a.zarr"), lg.Series.load("a.zarr")):
        for index in (12, [0, 12], np.ones(11, bool), (0, 1), [0.5]):
            with pytest.raises(IndexError):
                own[index]
        with pytest.raises(lg.LaguerreError, match="no trace"):
            own[np.zeros(12, bool)]
    with pytest.raises(lg.LaguerreError, match="such as FieldRecord"):
        lg.read_gathers("in.sgy", "fieldrecord")


def test_headers_follow_the_operations_to_a_file():
    series = lg.transform(lg.read_gather("in.sgy"))
    with pytest.warns(lg.LaguerreWarning, match="different delays"):
        changed = (series[0] + 2 * series.shift(0.008, check=False) - series[0]).fade()
    changed = pickle.loads(stored := pickle.dumps(series[0].convolve(changed).derivative()))
    assert b"laguerre_gpu._" not in stored
    replace(changed, coefficients=series.coefficients).save("a.zarr")
    lg.inverse_file("a.zarr", "back.sgy")
    assert header_bytes("back.sgy") == header_bytes("in.sgy")
    assert version("a.zarr") == 1
    assert error(lg.read_gather("back.sgy").traces, TRACES) < 1e-5


def test_changed_integers_and_another_sampling_are_saved_right():
    Path("int.sgy").write_bytes(segy_bytes((3 * TRACES).astype("i2"), code=3, trace=FIELDS))
    gather = lg.read_gather("int.sgy")
    (lg.transform(replace(gather, traces=gather.traces[:, ::2], dt=0.008)) * 0.01).save("a.zarr")
    lg.inverse_file("a.zarr", "back.sgy")
    back = lg.read_gather("back.sgy")
    assert back.dt == 0.008
    assert error(back.traces, 0.01 * gather.traces[:, ::2]) < 1e-5
    with pytest.warns(lg.LaguerreWarning, match="no headers or delays"):
        assert not lg.transform(replace(gather, traces=TRACES[:5])).headers


def test_delays_without_headers_are_kept():
    delays = np.linspace(-0.1, 0.1, 12)
    lg.transform(lg.Gather(TRACES, DT, delays)).save("a.zarr")
    assert np.array_equal(lg.open_store("a.zarr").delay(), delays)
    with pytest.warns(lg.LaguerreWarning, match="delays do not fit"):
        lg.inverse_file("a.zarr", "odd.sgy")
    lg.transform(lg.Gather(TRACES, DT, 0.1015)).save("a.zarr", overwrite=True)
    lg.inverse_file("a.zarr", "back.sgy")
    assert np.allclose(lg.read_gather("back.sgy").delay, 0.1015)


@pytest.mark.parametrize("name", ["new.sgy", "new.su"])
def test_new_headers_by_name(name):
    gather = lg.Gather(
        TRACES, DT, headers={"offset": 25.0 * np.arange(12), "DelayRecordingTime": 8}
    )
    lg.write_gather(name, replace(gather, headers={segyio.TraceField.CDP: 9}))
    opener, order = (segyio.su.open, "little") if name.endswith("su") else (segyio.open, "big")
    with opener(name, ignore_geometry=True, endian=order) as file:
        assert [file.header[2][key] for key in (37, 21, 109, 115, 117)] == [50, 9, 8, 100, 4000]
        assert np.array_equal(file.trace.raw[:], TRACES)
    for wrong in (
        {"offset": 0.5},
        {"offset": 2**31},
        {"SourceGroupScalar": 40000},
        {"offset": np.nan},
        {"offset": [1, 2]},
        {"ofset": 1},
    ):
        with pytest.raises(lg.LaguerreError, match="header field"):
            lg.Gather(TRACES, DT, headers=wrong)


def test_the_store_as_a_lazy_array():
    pytest.importorskip("xarray"), pytest.importorskip("dask")
    lg.forward_file("in.sgy", "a.zarr")
    expected = lg.Series.load("a.zarr").coefficients
    Path("a.zarr/coefficients/c/0/0").unlink()
    array = lg.open_store("a.zarr").to_xarray()
    assert array.source_x[0] == 12.34
    assert array.FieldRecord[:3].values.tolist() == [7, 3, 5]
    assert np.array_equal(array[array.offset > 200], expected[9:])
    with pytest.raises(lg.LaguerreError, match="is missing"):
        array.compute()


def wavelet(t):
    return np.exp(-(((t - 0.3) / 0.03) ** 2)) * np.cos(150 * t)


def test_one_wavelet_at_four_delays(xp, dtype):
    delays = np.array([-0.04, 0, 0.1, 0.1015])
    traces = wavelet(delays[:, None] + DT * np.arange(150)).astype(dtype)
    traces[0, :10] = 0
    series = lg.transform(lg.Gather(xp.asarray(traces), DT, delays), from_shot=True)
    assert error(series.coefficients, host(series.coefficients)[[1] * 4]) < 1e-5
    assert error(series.inverse()[3], wavelet(DT * np.arange(series.n_samples))) < 1e-5
    assert error(series.to_gather().traces, traces) < 1e-5


@pytest.mark.parametrize(("steps", "n_early"), [(-0.5, 1), (-2, 2), (-2.5, 3)])
def test_only_a_sample_before_the_shot_is_warned_of(steps, n_early):
    spikes = np.eye(20)
    lg.transform(lg.Gather(spikes[n_early], DT, steps * DT), from_shot=True)  # warnings are errors
    with pytest.warns(lg.LaguerreWarning, match="before the shot are dropped"):
        lg.transform(lg.Gather(spikes[n_early - 1], DT, steps * DT), from_shot=True)


@pytest.mark.filterwarnings("ignore:samples before the shot")
@given(st.lists(st.floats(-0.05, 0.3), min_size=3, max_size=3))
def test_any_delays_are_lossless(delays):
    times = np.array(delays)[:, None] + DT * np.arange(100)
    back = lg.transform(lg.Gather(TRACES[:3].astype(float), DT, delays), from_shot=True).to_gather()
    sure = np.abs(times) > 1e-8
    assert np.abs(back.traces - TRACES[:3] * (times > 0))[sure].max() < 1e-4
    assert back.delay.tolist() == delays


def test_a_file_from_the_shot_and_back():
    fields = [(108, "h", lambda n: 1015 * (n % 3) - 400), (214, "h", -10)]
    Path("in.sgy").write_bytes(segy_bytes(TRACES, trace=fields))
    assert "before the shot are dropped" in run("forward", "in.sgy", "a.zarr", "--from-shot")
    with pytest.warns(lg.LaguerreWarning, match="before the shot"):
        series = lg.transform(lg.read_gather("in.sgy"), from_shot=True)
    assert error(lg.Series.load("a.zarr").coefficients, series.coefficients) < 3e-6
    series.save("b.zarr")
    np.save("solved.npy", series.coefficients)
    expected = TRACES * ((np.arange(100) >= 10) | (np.arange(12)[:, None] % 3 > 0))
    for source in (["a.zarr"], ["b.zarr"], ["solved.npy", "--like", "a.zarr"]):
        run("inverse", *source, "back.sgy", "--overwrite")
        assert header_bytes("back.sgy") == header_bytes("in.sgy")
        assert error(lg.read_gather("back.sgy").traces, expected) < 1e-5
    lg.inverse_file("a.zarr", "fine.sgy", dt=0.001)
    assert error(lg.read_gather("fine.sgy").traces[:, ::4], expected) < 1e-5
    assert version("a.zarr") == 3
    assert version("b.zarr") == 3
    with pytest.raises(lg.LaguerreError, match="only one of the series"):
        series + lg.transform(lg.read_gather("in.sgy"))
    with pytest.raises(lg.LaguerreError, match="takes a Gather"):
        lg.transform(TRACES, DT, from_shot=True)


def test_another_dt():
    series = lg.transform(wavelet(DT * np.arange(150)), DT)
    assert error(series.inverse(dt=0.001), wavelet(0.001 * np.arange(600))) < 1e-9
    assert error(series.inverse(99, dt=0.005), wavelet(0.005 * np.arange(99))) < 1e-9


def test_a_solvers_output_like_a_survey():
    eta = lg.forward_file("in.sgy", "a.zarr").eta
    np.save("solved.npy", 2 * lg.Series.load("a.zarr").coefficients.T.copy())
    for options in ({"like": "a.zarr"}, {"like": "in.sgy", "eta": eta, "from_shot": False}):
        lg.inverse_file("solved.npy", "out.sgy", term_major=True, overwrite=True, **options)
        assert header_bytes("out.sgy") == header_bytes("in.sgy")
        assert error(lg.read_gather("out.sgy").traces, 2 * TRACES) < 1e-5
    with pytest.raises(lg.LaguerreError, match=r"has 12; they must be the same survey"):
        lg.inverse_file("solved.npy", "other.sgy", like="a.zarr")
    with pytest.raises(lg.LaguerreError, match="is the input"):
        lg.inverse_file("solved.npy", "in.sgy", term_major=True, overwrite=True, **options)


@pytest.fixture
def shots():
    """Files of one name, another length, byte order and sample format, and one compressed."""
    Path("more").mkdir()
    contents = {
        "s1.sgy": segy_bytes(TRACES[:5], trace=FIELDS, binary=[(3200, "i", 1)]),
        "s2.sgy": segy_bytes(TRACES[5:], trace=FIELDS, binary=[(3200, "i", 2)]),
        "more/s1.sgy": segy_bytes(
            (99 * TRACES[:3, :60]).astype("i2"), order="<", code=3, trace=FIELDS
        ),
        "s3.sgy.gz": segy_bytes(TRACES[:2]),
    }
    for name, content in contents.items():
        Path(name).write_bytes(gzip.compress(content) if name.endswith("gz") else content)
    return contents


@pytest.mark.filterwarnings("ignore:.*differ in length")
def test_many_files_go_into_one_store_and_come_back(shots):
    with pytest.raises(ZeroDivisionError):
        lg.forward_file(list(shots), "a.zarr", progress=lambda *_: 1 / 0)
    os.utime("s2.sgy", ns=(0, (before := os.stat("s2.sgy").st_mtime_ns) + 10**9))
    assert "input has changed" in run("forward", *shots, "a.zarr", "--resume", status=2)
    os.utime("s2.sgy", ns=(0, before))
    assert "already done" in run("forward", *shots, "a.zarr", "--resume")
    assert lg.open_store("a.zarr").headers["offset"][12:15].tolist() == [0, 25, 50]
    lg.inverse_file("a.zarr", "back")
    for name, source in zip(("s1.sgy", "s2.sgy", "s1-2.sgy", "s3.sgy"), shots, strict=True):
        back, size = lg.read_gather(Path("back", name)), 360 if "more" in source else 640
        Path("plain").write_bytes(shots[source])
        assert header_bytes(Path("back", name), size=size) == header_bytes("plain", size=size)
        assert error(back.traces, lg.read_gather(source).traces) < 1e-5
    Path("back/notes").write_text("keep")
    assert "s1.sgy already exists" in run("inverse", "a.zarr", "back", status=2)
    run("inverse", "a.zarr", "back", "--overwrite")
    run("inverse", "a.zarr", "all.sgy")
    assert len(os.listdir("back")) == 5
    assert version("a.zarr") == 3
    with segyio.open("all.sgy", ignore_geometry=True) as file:
        assert error(file.trace.raw[:], lg.read_gather(list(shots)).traces) < 1e-5
        assert set(file.attributes(115)[:]) == {100}


def test_files_of_one_length_share_a_tolerance_and_keep_the_version(shots):
    assert lg.forward_file(["s1.sgy", "s2.sgy"], "a.zarr", tol=0.1).error <= 0.1
    assert error(lg.Series.load("a.zarr").inverse(), TRACES) <= 0.1
    assert version("a.zarr") == 1


def test_files_that_do_not_belong_together(shots):
    Path("slow.sgy").write_bytes(segy_bytes(TRACES, dt=2000))
    Path("a.su").write_bytes(su_bytes(TRACES))
    Path("nan.sgy").write_bytes(segy_bytes(np.where(np.arange(12)[:, None] == 2, np.nan, TRACES)))
    for other, message in (
        ("slow.sgy", "0.002 s, and s1.sgy of 0.004"),
        ("a.su", "is SU, and s1.sgy"),
        ("nan.sgy", "trace 2, sample 0"),
    ):
        with pytest.raises(lg.LaguerreError, match=f"{other}.*{message}"):
            lg.forward_file(["s1.sgy", other], "a.zarr")
    with pytest.warns(lg.LaguerreWarning, match="2 of nan.sgy"):
        lg.forward_file(["s1.sgy", "nan.sgy"], "a.zarr", nan_policy="zero")


@pytest.mark.parametrize(
    "names",
    [
        ["a.dat", "b.dat"],
        ["a.sgy", "b.sgy.gz"],
        ["a.npy", "b.npy"],
        ["s1.npy", "s2.npy"],
        ["a.npy", "b.npy", "c.npy"],
    ],
)
def test_a_forgotten_output_never_takes_the_last_input(names):
    for number, name in enumerate(names):
        length = 100 - number * (names != ["a.npy", "b.npy"])
        np.save(name, TRACES[:, :length]) if "npy" in name else Path(name).write_bytes(
            segy_bytes(TRACES)
        )
    before = Path(names[-1]).read_bytes()
    assert "OUT is missing" in run("forward", *names, "--dt", "0.004", "--overwrite", status=2)
    assert Path(names[-1]).read_bytes() == before


def test_no_name_in_a_store_leaves_the_folder(tmp_path):
    names = [
        "../up.sgy",
        str(tmp_path / "root.sgy"),
        "..\\..\\w.sgy",
        "..",
        "",
        "A.sgy",
        "a.sgy",
        "s3://b/\0",
    ]
    lg.forward_file(["in.sgy"] * len(names), "a.zarr")
    array = zarr.open_array("a.zarr/file_table", mode="r")
    table = [
        own | {"name": name}
        for own, name in zip(json.loads(array[:].tobytes()), names, strict=True)
    ]
    content = np.frombuffer(json.dumps(table).encode(), np.uint8)
    metadata = Path("a.zarr/file_table/zarr.json")
    metadata.write_text(metadata.read_text().replace(str(array.shape[0]), str(len(content))))
    Path("a.zarr/file_table/c/0").write_bytes(
        content.tobytes() + checksum(content).to_bytes(4, "little")
    )
    lg.inverse_file("a.zarr", "out")
    assert sorted(os.listdir()) == ["a.zarr", "in.sgy", "out"]
    assert len(os.listdir("out")) == len(names)


def test_dead_traces(data, xp):
    path = data / "misread" / "dead-trace.sgy"
    expected, gather = np.load(data / "misread" / "expected.npz")[path.name], lg.read_gather(path)
    assert "--nan-policy zero" in run("forward", str(path), "a.zarr", status=2)
    assert "1 trace holds NaN" in run(
        "forward", str(path), "a.zarr", "--nan-policy", "zero", "--tol", "1e-4"
    )
    assert error(lg.Series.load("a.zarr").inverse(), expected) <= 1e-4
    with pytest.warns(lg.LaguerreWarning, match=r"1 trace holds NaN.*: 2$"):
        series = lg.transform(xp.asarray(gather.traces), DT, nan_policy="zero")
    assert error(series.inverse(), expected) < 1e-5
    assert np.isnan(gather.traces[2]).any()


@pytest.mark.thorough
def test_dead_traces_in_other_arrays():
    xarray, torch, da = map(pytest.importorskip, ("xarray", "torch", "dask.array"))
    traces = TRACES.copy()
    traces[[1, 4], 50] = np.inf, np.nan
    for array in (xarray.DataArray(traces), torch.from_numpy(traces), da.from_array(traces, 5)):
        with pytest.warns(lg.LaguerreWarning, match="2 traces hold.*: 1, 4"):
            back = np.asarray(lg.transform(array, DT, nan_policy="zero").inverse())
        assert error(back, TRACES * np.isfinite(traces).all(axis=1)[:, None]) < 1e-5


@pytest.mark.parametrize(("count", "ending"), [(20, "18, 19"), (23, "18, 19 and 3 more")])
def test_only_the_first_dead_traces_are_named(count, ending):
    traces = np.ones((30, 5))
    traces[:count, 2] = np.nan
    with pytest.warns(lg.LaguerreWarning, match=f"^{count} traces hold.*: 0, 1, .*{ending}$"):
        lg.transform(traces, DT, nan_policy="zero")


def test_a_store_of_version_3_still_opens():
    """Made once by `forward --from-shot` from these two files. Never write it again."""
    traces = (1000 * np.sin(np.outer([1, 2, 3], np.arange(24)) / 5 + 1)).astype(np.int16)
    fields = [(108, "h", lambda number: 5 + 4 * number)]
    lg.inverse_file(ROOT / "tests" / "fixtures" / "version3.zarr", "back")
    assert Path("back/a.sgy").read_bytes() == segy_bytes(traces[:2], 2000, code=3, trace=fields)
    assert Path("back/b.sgy").read_bytes() == segy_bytes(
        traces[1:, :20], 2000, code=3, trace=fields
    )


def test_delays_without_headers_are_kept_in_version_3():
    lg.transform(lg.Gather(TRACES[:2], DT, [0.1, 0.2001])).save("a.zarr")
    lg.transform(lg.Gather(TRACES[:2], DT)).save("b.zarr")
    assert lg.open_store("a.zarr").delay().tolist() == [0.1, 0.2001]
    assert version("a.zarr") == 3
    assert version("b.zarr") == 1
