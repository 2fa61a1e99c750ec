"""Files as they really come."""

import os
import re
import struct
import tracemalloc
import warnings
from contextlib import nullcontext

import numpy as np
import pytest
import segyio
from hypothesis import assume, given, settings
from hypothesis import strategies as st
from references import expected_of, segy_bytes, su_bytes

import laguerre_gpu as lg

FORMATS, GATHERS = expected_of("formats"), expected_of("gathers")
TRACES = np.random.default_rng(1).standard_normal((7, 45), np.float32)


@pytest.mark.parametrize("name", FORMATS)
def test_public_files(data, name):
    path, expected, options = data / "formats" / name, FORMATS[name], {}
    if expected["outcome"] == "refuse":
        with pytest.raises(lg.LaguerreError, match=re.escape(name)):
            lg.read_gather(path, dt=0.004)
        return
    if expected["outcome"] == "needs dt":
        with pytest.raises(lg.LaguerreError, match="--dt"):
            lg.read_gather(path)
        options = {"dt": 0.003}
    mislabelled = "mislabelled" in expected["note"]
    with pytest.warns(lg.LaguerreWarning, match="mislabelled") if mislabelled else nullcontext():
        gather = lg.read_gather(path, **options)
    values = gather.traces.astype(float)
    assert values.shape == (expected["traces"], expected["samples"])
    assert gather.dt == (expected["dt"] or 0.003)
    assert gather.delay[0] == expected["first_delay"]
    assert values.sum() == pytest.approx(expected["sum"], rel=1e-9, abs=0)
    assert (values**2).sum() == pytest.approx(expected["sum_of_squares"], rel=1e-12, abs=0)


@pytest.mark.parametrize("name", GATHERS)
def test_public_gathers(data, name):
    expected = GATHERS[name]
    gather = lg.read_gather(data / "gathers" / name, expected["dt"] if ".npy" in name else None)
    assert gather.traces.shape == (expected["traces"], expected["samples"])
    assert gather.dt == expected["dt"]
    assert (gather.traces.astype(float) ** 2).sum() == pytest.approx(expected["sum_of_squares"])


def test_samples_and_headers_match_segyio(data):
    path = data / "gathers" / "viking_small.segy"
    gather = lg.read_gather(path)
    with segyio.open(path, ignore_geometry=True) as file:
        assert np.array_equal(gather.traces, file.trace.raw[:])
        for name, number in segyio.tracefield.keys.items():
            if not name.startswith("Unassigned"):
                assert np.array_equal(gather.headers[name], file.attributes(number)[:]), name
    assert np.array_equal(gather.headers[segyio.TraceField.offset], gather.headers["offset"])


def test_refusals_say_what_is_there(data):
    for name, message in (
        ("broken.sgy", "truncated: it holds 3 whole traces"),
        ("derived-dt-disagree.sgy", "2000 µs.*1000 µs.*--dt"),
        ("Format4lsb.sgy", "code 4"),
        ("text.sgy", "no traces"),
        ("oz16.su", "do not line up"),
    ):
        with pytest.raises(lg.LaguerreError, match=message):
            lg.read_gather(data / "formats" / name)


def test_ibm_words_by_their_definition(read, rng):
    words = rng.integers(0, 2**32, (4, 500), dtype=np.uint32)
    words = words & 0x80FFFFFF | rng.integers(40, 90, words.shape, dtype=np.uint32) << 24
    words[:, ::2] &= 0xFF000FFF  # unnormalised
    exact = (
        (-1.0) ** (words >> 31) * (words & 0xFFFFFF) / 2**24 * 16.0 ** ((words >> 24 & 127) - 64.0)
    )
    assert np.array_equal(read(segy_bytes(words, code=1)).traces, exact.astype(np.float32))
    assert np.array_equal(read(segy_bytes(words, code=1), dtype="float64").traces, exact)
    for outside in (0x7F100000, 0x01100000):
        with pytest.raises(lg.LaguerreError, match=r"trace 0 .*range of float32"):
            read(segy_bytes(np.full((1, 9), outside, np.uint32), code=1))


def test_ieee_labelled_as_ibm(read):
    with pytest.warns(lg.LaguerreWarning, match="mislabelled.*float32"):
        read(segy_bytes(TRACES, code=1))
    assert np.array_equal(read(segy_bytes(TRACES, code=1), sample_format="float32").traces, TRACES)


END = "((SEG: EndText))".ljust(3200)


@pytest.mark.parametrize("order", "<>")
@pytest.mark.parametrize(
    "faults",
    [
        {"binary": [(3220, "H", 0)]},
        {"binary": [(3220, "H", 44)]},
        {"binary": [(3220, "H", 675)]},  # which would make the file one whole trace
        {"binary": [(3216, "H", 0)]},
        {"binary": [(3500, "H", 0xFFFF), (3268, "I", 777), (3506, "H", 9), (3272, "d", 1.0)]},
        {"binary": [(3504, "h", -1)], "extended": b" " * 3200 + END.encode("cp037")},
        {"binary": [(3500, "B", 2), (3520, "Q", 3700)], "extended": bytes(100)},
        {"trace": [(114, "H", 1500)]},
        {"trace": [(114, "H", lambda number: 7 * number)]},
        {"trace": [(116, "H", 0)]},
    ],
)
def test_faults_that_leave_no_doubt(read, order, faults):
    gather = read(segy_bytes(TRACES, order=order, **faults))
    assert np.array_equal(gather.traces, TRACES)
    assert gather.dt == 0.004


@pytest.mark.parametrize("order", "<>")
@pytest.mark.parametrize(("n", "revision"), [(40000, 0), (70000, 2), (70000, 0), (131072, 2)])
def test_long_traces(read, order, n, revision, rng):
    traces = rng.standard_normal((2, n), np.float32)
    binary = [(3268, "I", n * (n > 65535)), (3500, "B", revision)]
    assert np.array_equal(read(segy_bytes(traces, 50000, order, binary=binary)).traces, traces)


@pytest.mark.parametrize("order", "<>")
@pytest.mark.parametrize("shape", [(1, 1), (1, 257), (3, 514), (20, 256), (2, 40000), (1, 2000)])
def test_su_in_either_byte_order(read, order, shape, rng):
    traces = rng.standard_normal(shape, np.float32)
    gather = read(su_bytes(traces, 40000, order))
    assert np.array_equal(gather.traces, traces)
    assert gather.dt == 0.04


def test_delays_with_their_scalars(read):
    scalars = [0, 1, -10, 10, -1000, 77, -1]
    gather = read(segy_bytes(TRACES, trace=[(108, "h", -250), (214, "h", scalars.__getitem__)]))
    assert gather.delay.tolist() == [-0.25, -0.25, -0.025, -2.5, -0.00025, -0.25, -0.25]


def test_dt_that_changes_within_the_file(read):
    content = segy_bytes(TRACES, trace=[(116, "H", lambda number: 2000 if number == 5 else 4000)])
    with pytest.raises(lg.LaguerreError, match=r"4000 µs.*trace 5 says 2000.*--dt"):
        read(content)
    assert read(content, dt=0.002).dt == 0.002


@pytest.mark.parametrize(
    "claim",
    [
        [(3504, "h", 32767)],
        [(3504, "h", -1)],
        [(3220, "H", 65535)],
        [(3500, "B", 2), (3268, "I", 2**32 - 1)],
        [(3500, "B", 2), (3506, "H", 65535)],
        [(3500, "B", 2), (3512, "Q", 10**15)],
        [(3500, "B", 2), (3520, "Q", 2**64 - 1)],
        [(3500, "B", 2), (3528, "i", 2**31 - 1)],
    ],
)
def test_a_header_that_claims_too_much(read, claim):
    tracemalloc.start()
    with pytest.raises(lg.LaguerreError, match="truncated"):
        read(segy_bytes(TRACES, binary=claim))
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert peak < 1e6


@pytest.mark.parametrize(
    "content", [b"", b"x" * 100, b"some text\n" * 900, bytes(5000), b"\x93NUMPY\1"]
)
def test_what_is_no_trace_file(read, content):
    with pytest.raises(lg.LaguerreError):
        read(content, dt=0.004)


def test_npy_files(tmp_path, read):
    path, cube = tmp_path / "a.npy", np.arange(24).reshape(2, 3, 4)
    for array in (cube, np.asfortranarray(cube), cube.astype(">f8"), cube[0, 0].astype("f2")):
        np.save(path, array)
        assert np.array_equal(lg.read_gather(path, 0.004).traces, array.reshape(-1, 4))
    with pytest.raises(lg.LaguerreError, match="--dt"):
        lg.read_gather(path)
    for array, message in (
        (cube[:0], "empty"),
        (cube.astype(object), "object"),
    ):
        np.save(path, array)
        with pytest.raises(lg.LaguerreError, match=message):
            lg.read_gather(path, 0.004)
    np.save(path, cube)
    with pytest.raises(lg.LaguerreError, match="5 whole traces"):
        read(path.read_bytes()[:-1], dt=0.004)


LAYOUT_FIELDS = [3216, 3220, 3224, 3268, 3270, 3296, 3500, 3502, 3504, 3506, 3518, 3526, 3530]
# In revision 0, only the sample count, the format and the count of text headers place the samples.
# A new revision number brings the other fields into force.
DECIDING_FIELDS = {3220, 3224, 3500, 3504}


@settings(max_examples=800)
@given(
    st.booleans(),
    st.sampled_from("<>"),
    st.lists(
        st.tuples(
            st.sampled_from(LAYOUT_FIELDS) | st.integers(0, 1799).map(lambda i: 2 * i),
            st.integers(0, 20) | st.integers(0, 65535) | st.sampled_from([0x200, 150, 675, 65535]),
        ),
        max_size=2,
    ),
    st.lists(
        st.tuples(st.integers(0, 6), st.sampled_from([0, 114, 116]), st.integers(0, 65535)),
        max_size=1,
    ),
    st.none() | st.integers(0, 6540),
)
def test_mutated_and_cut_files_are_read_right_or_refused(read, su, order, in_file, in_trace, cut):
    content = bytearray((su_bytes if su else segy_bytes)(TRACES, order=order))
    start = 0 if su else 3600
    for offset, value in [] if su else in_file:
        # Another format code of the same size is another file, not a fault that could be seen.
        if offset != 3224 or not {value, value / 256} & {1, 2, 10}:
            struct.pack_into(order + "H", content, offset, value)
    for trace, offset, value in in_trace:
        # With both counts changed, the file is a true one of a single long trace.
        assume((trace, offset) != (0, 114) or (3220, 675) not in in_file)
        struct.pack_into(order + "H", content, start + 420 * trace + offset, value)
    content = content[:cut]
    n_whole, n_left = divmod(len(content) - start, 420)
    recounted = any(offset == 114 for _, offset, _ in in_trace)
    relabelled = not su and any(offset in DECIDING_FIELDS for offset, _ in in_file)
    must_be_read = n_whole > 0 and not (n_left or recounted or relabelled)
    try:
        with warnings.catch_warnings(record=True, action="always") as caught:
            gather = read(content, dt=0.004)
    except lg.LaguerreError:
        if must_be_read:
            raise
        return
    if any("differ in length" in str(warning.message) for warning in caught):
        assert recounted  # a changed count can make a true file of several lengths
        return
    assert len(content) >= start + 420 * len(gather.traces)
    assert not any(content[start + 420 * len(gather.traces) :])  # zeros are padding
    assert np.array_equal(gather.traces, TRACES[: len(gather.traces)])


def test_a_length_that_agrees_with_the_headers_does_not_stop_a_relabelling():
    mislabelled = segy_bytes(TRACES, code=1)
    gather = lg.read_gather(mislabelled, n_samples=45, sample_format="float32")
    assert np.array_equal(gather.traces, TRACES)


def test_a_loop_over_gathers_refuses_a_file_that_is_replaced(tmp_path):
    path = tmp_path / "a.sgy"
    shots = [(8, "i", lambda number: number // 3)]
    path.write_bytes(segy_bytes(TRACES, trace=shots))
    os.utime(path, (0, 0))
    gathers = lg.read_gathers(path)
    next(gathers)
    path.write_bytes(segy_bytes(2 * TRACES, trace=shots))
    with pytest.raises(lg.LaguerreError, match="changed while it was being read"):
        next(gathers)
