"""The kinds of file that users of other readers report."""

import bz2
import gzip
import io
import json
import lzma
import os
import struct
import subprocess
import sys
import threading
import tracemalloc
import warnings
import zipfile

import numpy as np
import pytest
import scipy.io
from references import error, segy_bytes, su_bytes
from typer.testing import CliRunner

import laguerre_gpu as lg
from laguerre_gpu._cli import app

TRACES = np.random.default_rng(1).standard_normal((9, 100), np.float32)
# The options that each file needs, and the warning that it gives.
REPORTED = {
    "ibm-labelled-ieee.sgy": ({"sample_format": "ibm32"}, None),
    "survey-type.sgy": ({}, None),
    "stray-text-count.sgy": ({}, None),
    "variable-length.sgy": ({}, "differ in length, from 120 to 300"),
    "count-wrapped.sgy": ({}, None),
    "one-byte-as-code-6.sgy": ({"sample_format": "int8"}, None),
    "padded-to-block.sgy": ({}, None),
    "cut-short.sgy": ({"allow_truncated": True}, "7 whole traces"),
    "shot.sgy.gz": ({}, None),
    "headerless.bin": ({"n_samples": 300, "dt": 0.004}, None),
    "field.seg2": ({}, None),
    "node.fcnt": ({}, None),
}


@pytest.fixture(autouse=True)
def _in_an_empty_folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


def read(content, **options):
    with open("file", "wb") as file:
        file.write(content)
    return lg.read_gather("file", **options)


def run(*arguments):
    result = CliRunner().invoke(app, list(map(str, arguments)))
    assert result.exit_code == 0, result.output
    return result


@pytest.mark.thorough
@pytest.mark.parametrize("name", REPORTED)
def test_each_goes_through_every_command(data, name):
    path, (options, warning) = data / "reported" / name, REPORTED[name]
    expected = np.load(data / "reported" / "expected.npz")[name]
    with warnings.catch_warnings(
        record=True, action="always", category=lg.LaguerreWarning
    ) as caught:
        assert error(lg.read_gather(path, **options).traces, expected) < 1e-6  # IBM rounding
        with pytest.raises(ZeroDivisionError):
            lg.forward_file(path, "a.zarr", **options, progress=lambda *_: 1 / 0)
    said = [str(w.message) for w in caught if w.category is lg.LaguerreWarning]
    assert [warning in message for message in said] == [True] * (2 if warning else 0)

    flags = [
        f"--{key.replace('n_s', 's').replace('_', '-')}={value}" for key, value in options.items()
    ]
    flags = [flag.removesuffix("=True") for flag in flags]
    assert "resumed" in run("forward", path, "a.zarr", *flags, "--resume").stdout
    facts = json.loads(run("info", path, "--json", *flags).stdout)
    assert (facts["n_traces"], facts["n_samples"]) == expected.shape
    run("plot", path, "a.png", *flags)
    run("inverse", "a.zarr", "back")
    with warnings.catch_warnings(action="ignore"):
        back = lg.read_gather("back", **options | {"dt": 1, "allow_truncated": False}).traces
    assert error(back, expected) < 1e-5
    assert sorted(os.listdir()) == ["a.png", "a.zarr", "back"]


def test_refusals_name_the_cause_and_the_way_out(data, monkeypatch):
    monkeypatch.setitem(sys.modules, "obspy", None)
    for name, message in (
        ("one-byte-as-code-6.sgy", "samples of 1 byte.*--sample-format.*int8"),
        ("cut-short.sgy", "7 whole traces.*--allow-truncated"),
        ("headerless.bin", "--samples and --dt"),
        ("field.seg2", r"SEG-2.*\[obspy\]"),
        ("node.fcnt", r"RG16.*\[obspy\]"),
        ("3stomp_test.segd", "SEG-D.*segdread"),
    ):
        for allowed in (False, name != "cut-short.sgy"):
            with pytest.raises(lg.LaguerreError, match=message):
                lg.read_gather(data / "reported" / name, allow_truncated=allowed)


def as_ibm(values):
    fraction, exponent = np.frexp(np.abs(values).astype(float))
    digits = -(-exponent // 4)
    words = np.ldexp(fraction, 24 + exponent - 4 * digits).astype(int) | digits + 64 << 24
    return np.where(values == 0, 0, words | (values < 0).astype(int) << 31).astype(np.uint32)


@pytest.mark.parametrize("order", "<>")
@pytest.mark.parametrize("build", [segy_bytes, su_bytes])
class TestInEitherFormatAndOrder:
    def test_ibm_labelled_as_ieee(self, build, order):
        content = build(as_ibm(TRACES), order=order)
        with pytest.warns(lg.LaguerreWarning, match="IBM.*--sample-format ibm32"):
            read(content)
        assert error(read(content, sample_format="ibm32").traces, TRACES) < 1e-6

    def test_no_false_alarm(self, build, order, rng):
        narrow, sparse = 2.3 + 5.6 * rng.random(TRACES.shape), TRACES * (TRACES > 2)
        for traces in (0 * TRACES + 3, np.rint(300 * TRACES), sparse, narrow, 1e-30 * TRACES):
            assert error(read(build(traces.astype("f4"), order=order)).traces, traces) < 1e-7

    @pytest.mark.parametrize("ending", [b"\x1a", bytes(1), bytes(5000), bytes(640) + b"\x1a"])
    def test_padding_is_no_trace(self, build, order, ending):
        traces = TRACES * (np.arange(9) < 8)[:, None]  # a dead last trace is one
        assert np.array_equal(read(build(traces, order=order) + ending).traces, traces)

    def test_a_wrapped_count(self, build, order, rng):
        for shape in ((3, 70_000), (1, 131_100), (2, 65_536)):
            traces = rng.standard_normal(shape, np.float32)
            assert np.array_equal(read(build(traces, order=order)).traces, traces)

    def test_a_cut_file(self, build, order):
        for content in (
            build(TRACES, order=order)[:-300],
            gzip.compress(build(TRACES, order=order))[:-300],
        ):
            with pytest.raises(lg.LaguerreError, match=r"truncated.*--allow-truncated"):
                read(content)
            with pytest.warns(lg.LaguerreWarning, match="8 whole traces|ends early"):
                assert np.array_equal(read(content, allow_truncated=True).traces, TRACES[:8])

    @pytest.mark.parametrize("library", [gzip, bz2, lzma])
    def test_compression(self, build, order, library):
        packed = library.compress(build(TRACES, order=order))
        assert np.array_equal(read(packed).traces, TRACES)
        with pytest.raises(lg.LaguerreError, match="damaged"):
            read(packed[:900] + bytes(40) + packed[940:])

    def test_each_trace_gets_its_own_length_again(self, build, order, monkeypatch, rng):
        monkeypatch.setattr("laguerre_gpu._files.store.format._BLOCK_BYTES", 70_000)
        lengths = np.r_[50, rng.permutation(np.tile([30, 50, 70], 50))]  # which average the first
        traces = rng.standard_normal((151, 70), np.float32) * (np.arange(70) < lengths[:, None])
        content = build(traces[:1, :50], order=order)
        content += b"".join(
            su_bytes(traces[i : i + 1, : lengths[i]], order=order) for i in range(1, 151)
        )
        with pytest.warns(lg.LaguerreWarning, match="from 30 to 70"):
            gather = read(content)
            lg.forward_file("file", "a.zarr")
            with pytest.raises(ZeroDivisionError):
                lg.inverse_file("a.zarr", "back", progress=lambda *_: 1 / 0)
            assert lg.inverse_file("a.zarr", "back", resume=True).n_resumed
            assert error(lg.read_gather("back").traces, traces) < 1e-5
        assert np.array_equal(gather.traces, traces)
        assert os.path.getsize("back") == len(content)
        assert json.loads(run("info", "a.zarr", "--json").stdout)["format_version"] == 2
        lg.write_gather("same", gather)
        with open("same", "rb") as file:
            assert file.read() == content
        gather.traces[:] = 1
        with pytest.warns(lg.LaguerreWarning, match="not zero past their own lengths"):
            lg.write_gather("cut", gather)


def test_late_blocks_of_several_lengths_resume(monkeypatch):
    monkeypatch.setattr("laguerre_gpu._files.store.format._BLOCK_BYTES", 70_000)
    traces = np.resize(TRACES, (300, 60)) * (np.arange(60) < 60 - np.arange(300)[:, None] % 7)
    with pytest.warns(lg.LaguerreWarning, match="from 54 to 60"):
        read(b"".join(su_bytes(traces[i : i + 1, : 60 - i % 7]) for i in range(300)))
        lg.forward_file("file", "a.zarr")
        with pytest.raises(ZeroDivisionError):
            lg.inverse_file("a.zarr", "back", progress=lambda done, total: 1 / (done < 250))
        assert lg.inverse_file("a.zarr", "back", resume=True).n_resumed >= 250
        assert error(lg.read_gather("back").traces, traces) < 1e-5


@pytest.mark.parametrize("order", "<>")
def test_the_content_decides_or_both_layouts_are_named(order):
    traces = np.resize(TRACES, (20, 140))  # four of which fill a text block
    for binary in (
        [(3504, "h", 1)],
        [(3504, "h", 8224)],
        [(3500, "B", 2), (3501, "B", 1), (3508, "H", 10)],
    ):
        assert np.array_equal(read(segy_bytes(traces, order=order, binary=binary)).traces, traces)
    blank = segy_bytes(traces[:1], order=order, binary=[(3504, "h", 1)])[:3600] + bytes(6399) + b"1"
    with pytest.raises(lg.LaguerreError, match=r"two layouts.*byte 6800.*byte 3600"):
        read(blank)
    with pytest.raises(lg.LaguerreError, match=r"0x02010403.*swapped"):
        read(segy_bytes(traces, order=order, binary=[(3296, "I", 0x02010403)]))


def test_a_limit_on_expansion_in_flat_memory(monkeypatch):
    monkeypatch.setattr("laguerre_gpu._files.sources.copies.ALWAYS_ALLOWED", 40 << 20)
    bomb = bz2.compress(bytes(1 << 20)) * 200
    tracemalloc.start()
    with pytest.raises(lg.LaguerreError, match=r"expands past 41.9 MB"):
        read(bomb)
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert peak < 10 << 20


def test_headerless_files():
    options = {"dt": 0.004, "n_samples": 100}
    with pytest.warns(lg.LaguerreWarning, match="--byte-order big"):
        read(TRACES.astype(">f4").tobytes(), **options)
    found = read(
        TRACES.astype(">f8").tobytes(), **options, byte_order="big", sample_format="float64"
    )
    assert np.array_equal(found.traces, TRACES)
    with pytest.raises(lg.LaguerreError, match="unless --samples is wrong"):
        read(TRACES.tobytes(), dt=0.004, n_samples=101)
    with pytest.raises(lg.LaguerreError, match="has headers, which give 100"):
        read(su_bytes(TRACES), dt=0.004, n_samples=160)


def test_other_formats_are_named():
    matlab, archive = io.BytesIO(), io.BytesIO()
    scipy.io.savemat(matlab, {"traces": TRACES})
    with zipfile.ZipFile(archive, "w") as file:
        file.writestr("shot.sgy", segy_bytes(TRACES))
    for name, content in {
        "MATLAB": matlab.getvalue(),
        "zip": archive.getvalue(),
        "HDF5": b"\x89HDF\r\n\x1a\n" + bytes(9000),
        "plain text": b"0.1 0.2 0.3\n" * 900,
        "HTML": b"\n<!DOCTYPE html><title>Not found</title>",
        "Git LFS": b"version https://git-lfs.github.com/spec/v1\noid sha256:0\nsize 9\n",
    }.items():
        with pytest.raises(lg.LaguerreError, match=f"it is .*{name}"):
            read(content)


@pytest.fixture
def stream():
    obspy = pytest.importorskip("obspy")
    headers = ({"delta": 0.01, "station": "A", "channel": f"HH{i}"} for i in range(3))
    return obspy.Stream(
        [obspy.Trace(row.copy(), h) for row, h in zip(TRACES, headers, strict=False)]
    )


def test_miniseed_and_sac(stream):
    for name, part in (("MSEED", stream), ("SAC", stream[:1])):
        for order in "<>":
            part.write("[a]*", name, byteorder=order)
            gather = lg.read_gather("[a]*")
            assert np.array_equal(gather.traces, TRACES[: len(part)])
            assert gather.dt == pytest.approx(0.01)
    stream[2].stats.channel = "HH0"
    stream[2].stats.starttime += 3
    stream.write("gap", "MSEED")
    stream[2].stats.delta = 0.02
    stream.write("rates", "MSEED")
    with pytest.raises(lg.LaguerreError, match=r"A\.\.HH0 has a gap of 2 s at 1970-01-01T00:00:01"):
        lg.read_gather("gap")
    with pytest.raises(lg.LaguerreError, match=r"mixed.*HH0.*0\.02 s"):
        lg.read_gather("rates")


def test_objects_bring_their_own_dt(stream):
    for given, expected in (
        (lg.Gather(TRACES, 0.01), TRACES),
        (stream, TRACES[:3]),
        (stream[0], TRACES[0]),
    ):
        series = lg.transform(given)
        assert series.dt == 0.01
        assert error(series.inverse(), expected) < 1e-5
        with pytest.warns(lg.LaguerreWarning, match=r"dt=0\.004.*0\.01"):
            assert lg.transform(given, 0.004).dt == 0.004
    stream[1].data = stream[1].data[:50]
    with pytest.raises(lg.LaguerreError, match=r"HH1\) has 50 samples"):
        lg.transform(stream)


def test_a_table_with_time_down_its_rows():
    pandas = pytest.importorskip("pandas")
    for index in (None, 0.004 * np.arange(100), pandas.to_timedelta(np.arange(100), "ms")):
        table = pandas.DataFrame(TRACES.T, index)
        with pytest.warns(lg.LaguerreWarning, match="axis=0"):
            lg.transform(table, 0.004)
        assert (
            lg.transform(table, 0.004, axis=0).n_samples
            == lg.transform(table.T, 0.004).n_samples
            == 100
        )


@pytest.mark.skipif(sys.platform == "win32", reason="needs named pipes")
def test_pipes():
    def command(arguments, given=b""):
        line = [sys.executable, "-m", "laguerre_gpu", *arguments.split()]
        return subprocess.run(line, input=given, capture_output=True)

    def feed():
        with open("pipe", "wb") as pipe:
            pipe.write(gzip.compress(su_bytes(TRACES)))

    assert command("forward - a.zarr --device cpu", su_bytes(TRACES)).returncode == 0
    back = command("inverse a.zarr - --device cpu")
    assert b"rate" in back.stderr
    assert len(back.stdout) == len(su_bytes(TRACES))
    assert error(read(back.stdout).traces, TRACES) < 1e-5
    assert struct.unpack_from("<i", back.stdout, 640)[0] == 2
    with pytest.raises(lg.LaguerreError, match="--resume needs a file"):
        lg.inverse_file("a.zarr", "-", resume=True)
    os.mkfifo("pipe")
    for arguments in (["info", "pipe"], ["plot", "pipe"], ["forward", "pipe", "b.zarr"]):
        threading.Thread(target=feed, daemon=True).start()
        run(*arguments)
    assert error(lg.Series.load("b.zarr").inverse(), TRACES) < 1e-5
