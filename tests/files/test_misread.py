"""Files that are easily misread, or refused for the wrong cause."""

import bz2
import gzip
import lzma
import struct
import warnings
from itertools import pairwise

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from references import segy_bytes, su_bytes

import laguerre_gpu as lg

TRACES = np.random.default_rng(0).standard_normal((12, 100), np.float32)


@pytest.fixture
def folder(data):
    return data / "misread"


@pytest.fixture
def expected(folder):
    return np.load(folder / "expected.npz")


@pytest.fixture
def obspy():
    return pytest.importorskip("obspy")


def test_sac_keeps_its_own_dt(folder, expected, obspy, tmp_path):
    gather = lg.read_gather(folder / "48khz.sac")
    assert np.array_equal(gather.traces, expected["48khz.sac"])
    assert gather.dt == pytest.approx(1 / 48000, rel=1e-7)
    for dt in (2.5e-6, 1e-7, 0.01):
        obspy.Trace(TRACES[0], {"delta": dt}).write(str(tmp_path / "a"), "SAC")
        assert lg.read_gather(tmp_path / "a").dt == dt


def test_obspys_warnings_are_passed_on(data, obspy, read):
    content = bytearray((data / "reported" / "field.seg2").read_bytes())
    original = obspy.read

    def doubtful(*arguments, **options):
        warnings.warn("a sample is doubtful", stacklevel=1)
        return original(*arguments, **options)

    with pytest.MonkeyPatch.context() as patch, pytest.warns(lg.LaguerreWarning) as caught:
        patch.setattr(obspy, "read", doubtful)
        read(content)
    assert [str(warning.message) for warning in caught] == ["ObsPy says: a sample is doubtful"]


def test_a_stream_that_starts_at_different_times(obspy):
    stream = obspy.Stream([obspy.Trace(TRACES[i], {"station": str(i)}) for i in range(3)])
    stream[2].stats.starttime += 7
    with pytest.warns(lg.LaguerreWarning, match="trace 2 starts 7 s after"):
        lg.transform(stream)


def test_several_streams(folder, expected):
    name = "padded-streams.su.xz"
    assert np.array_equal(lg.read_gather(folder / name).traces, expected[name])
    with pytest.raises(lg.LaguerreError, match="stream number 2 is damaged"):
        lg.read_gather(folder / "damaged-second-stream.su.xz")


@pytest.mark.parametrize("library", [gzip, bz2, lzma])
@settings(max_examples=120)
@given(st.integers(0, 2**32), st.sampled_from(["none", "cut", "flip"]), st.booleans())
def test_streams_padded_cut_or_flipped(read, library, seed, fault, allowed):
    rng, whole, content, live = np.random.default_rng(seed), su_bytes(TRACES), bytearray(), []
    bounds = [0, *sorted(rng.choice([640, 2560, 3001, 5120], rng.integers(4), False)), len(whole)]
    for start, stop in pairwise(bounds):
        stream = library.compress(whole[start:stop])
        live += range(len(content) + 1, len(content) + len(stream))
        content += stream + bytes(4 * rng.choice([0, 1, 300]))
    # Half of the faults fall on a stream's first or last bytes. A cut between two is a valid file.
    edges = [
        at
        for i, at in enumerate(live)
        if i < 12 or i > len(live) - 12 or live[i + 6] - live[i - 6] > 12
    ]
    place = rng.choice(edges if rng.integers(2) else live)
    if fault == "cut":
        del content[place:]
    elif fault == "flip":
        content[place - rng.integers(2)] ^= 1 << rng.integers(8)
    with warnings.catch_warnings(record=True, action="always") as caught:
        try:
            found = read(content, allow_truncated=allowed).traces
        except lg.LaguerreError:
            assert fault != "none"
            return
    if np.array_equal(found, TRACES):
        return
    assert fault != "none"
    assert caught
    if fault == "cut":
        assert allowed
        assert np.array_equal(found, TRACES[: len(found)])


def test_picoseconds(folder, expected):
    with pytest.warns(lg.LaguerreWarning, match="picoseconds.*--dt 5e-12"):
        lg.read_gather(folder / "picoseconds.sgy")
    found = lg.read_gather(folder / "picoseconds.sgy", 5e-12).traces
    assert np.array_equal(found, expected["picoseconds.sgy"])


def test_joined_files(folder, read):
    with pytest.raises(lg.LaguerreError, match=r"joined end to end.*byte 8576"):
        lg.read_gather(folder / "joined.sgy")
    # In turn, the second file fills whole text blocks, whole traces, and neither.
    for first, second in ((100, 40), (40, 40), (100, 77)):
        joined = segy_bytes(TRACES[:, :first]) + segy_bytes(TRACES[:7, :second])
        with pytest.raises(lg.LaguerreError, match="joined"):
            read(joined, allow_truncated=True)


def test_madagascar(folder, expected):
    with pytest.raises(lg.LaguerreError, match=r"Madagascar.*shot.rsf@.*--samples 100 --dt 0.004"):
        lg.read_gather(folder / "shot.rsf")
    found = lg.read_gather(folder / "shot.rsf@", 0.004, n_samples=100).traces
    assert np.array_equal(found, expected["shot.rsf@"])


@pytest.mark.parametrize(("tag", "message"), [(0xFF, "DZT"), (0x1234, "not SEG-Y|not known")])
@pytest.mark.parametrize("count", [300, 30000])
def test_an_unknown_file_is_not_called_damaged(read, rng, tag, message, count):
    header = bytearray(struct.pack("<4H", tag, 1024, 512, 16).ljust(1024, b"\0"))
    struct.pack_into("<H", header, 114, count)
    with pytest.raises(lg.LaguerreError, match=message) as refusal:
        read(header + rng.bytes(40 * 1024))
    assert "damaged" not in str(refusal.value).partition(": ")[2]
