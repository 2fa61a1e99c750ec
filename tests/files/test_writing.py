"""What we write, as segyio and ObsPy read it."""

import warnings
from dataclasses import replace

import numpy as np
import pytest
import segyio
from hypothesis import given
from hypothesis import strategies as st
from references import error, expected_of, segy_bytes, su_bytes

import laguerre_gpu as lg

READABLE = [name for name, e in expected_of("formats").items() if e.get("outcome") != "refuse"]
TRACES = np.random.default_rng(1).standard_normal((5, 40), np.float32)


def with_obspy(path, **options):
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")
        return pytest.importorskip("obspy").read(str(path), **options)


@pytest.mark.thorough
@pytest.mark.filterwarnings("ignore:.*mislabelled")
@pytest.mark.parametrize("name", READABLE)
def test_public_files_come_back_through_a_store(data, tmp_path, name):
    source, store, back = data / "formats" / name, tmp_path / "a.zarr", tmp_path / "back"
    dt = 0.004 if expected_of("formats")[name]["outcome"] == "needs dt" else None
    lg.forward_file(source, store, dt=dt)
    lg.inverse_file(store, back)
    before, after = lg.read_gather(source, dt), lg.read_gather(back, dt)
    assert error(after.traces, before.traces) < 1e-5
    assert np.array_equal(after.delay, before.delay)
    assert np.array_equal(lg.open_store(store).delay(), before.delay)
    assert np.array_equal(after._recording.header_bytes, before._recording.header_bytes)
    envelope = before._recording.envelope
    assert after._recording.envelope == envelope
    if envelope.sample_format.endswith(("int8", "int16", "int32")):  # digits to spare
        assert back.read_bytes() == source.read_bytes()


@pytest.mark.thorough
@pytest.mark.parametrize("suffix", ["sgy", "su"])
@pytest.mark.parametrize(
    ("shape", "dt", "kind"),
    [
        ((5, 40), 20e-6, "f4"),
        ((33000, 2), 0.004, "f8"),
        ((1, 1), 0.001, "u1"),
        ((2, 32767), 0.008, "i8"),
    ],
)
def test_what_comes_from_npy_opens_elsewhere(tmp_path, suffix, shape, dt, kind, rng):
    traces, path = rng.integers(1, 100, shape).astype(kind), tmp_path / f"a.{suffix}"
    np.save(tmp_path / "a.npy", traces)
    lg.forward_file(tmp_path / "a.npy", tmp_path / "a.zarr", dt=dt)
    lg.inverse_file(tmp_path / "a.zarr", path)
    opener, endian = (segyio.open, "big") if suffix == "sgy" else (segyio.su.open, "little")
    with opener(str(path), ignore_geometry=True, endian=endian) as file:
        assert error(file.trace.raw[:], traces) < 1e-5
        assert file.header[-1][segyio.su.dt] == round(dt * 1e6)
        assert file.header[-1][segyio.su.tracl] == len(traces)
        assert suffix == "su" or file.bin[segyio.BinField.Traces] > 0
    stream = with_obspy(path, **({"format": "SU"} if suffix == "su" else {}))
    assert error(np.array([trace.data for trace in stream]), traces) < 1e-5
    assert stream[0].stats.delta == pytest.approx(dt)
    assert lg.read_gather(path).dt == dt


@pytest.mark.parametrize(("n", "dt"), [(40, 4e-10), (40, 62.5e-6), (40, 0.5), (70000, 0.001)])
def test_what_only_revision_2_holds(tmp_path, n, dt, rng):
    gather = lg.Gather(rng.standard_normal((2, n), np.float32), dt)
    with pytest.warns(lg.LaguerreWarning, match="revision 2"):
        lg.write_gather(tmp_path / "a.sgy", gather)
    back = lg.read_gather(tmp_path / "a.sgy")
    assert np.array_equal(back.traces, gather.traces)
    assert back.dt == pytest.approx(dt, rel=1e-15, abs=0)
    with segyio.open(tmp_path / "a.sgy", ignore_geometry=True) as file:
        assert np.array_equal(file.trace.raw[:], gather.traces)
    if n < 2**16:
        assert np.array_equal(
            with_obspy(tmp_path / "a.sgy", format="SEGY")[1].data, gather.traces[1]
        )
    with pytest.raises(lg.LaguerreError, match="SU cannot hold"):
        lg.write_gather(tmp_path / "a.su", gather)


@given(
    st.lists(
        st.floats(-(2.0**100), 2.0**100, width=32).filter(lambda x: not 0 < abs(x) < 1e-30),
        min_size=1,
    )
)
def test_ibm_rounds_to_nearest(tmp_path, values):
    traces = np.array([[*values, 1 - 2.0**-24, 16 - 2.0**-20]], np.float32)
    before = traces.copy()
    lg.write_gather(
        tmp_path / "a.sgy", lg.Gather(traces, 0.004), sample_format="ibm32", overwrite=True
    )
    assert np.array_equal(traces, before)
    with segyio.open(tmp_path / "a.sgy", ignore_geometry=True) as file:
        assert np.all(np.abs(file.trace.raw[:] - traces) <= 2.0**-21 * np.abs(traces))


@pytest.mark.parametrize(
    ("name", "value"),
    [
        ("int16", 40000),
        ("uint8", -3),
        ("int24", 2**23 + 9),
        ("int32", 0.3),
        ("int64", 1e19),
        ("float32", 1e39),
        ("float32", 1e-50),
        ("ibm32", 1e76),
        ("ibm32", 1e-90),
    ],
)
def test_a_value_that_the_format_cannot_hold(tmp_path, name, value):
    traces = np.zeros((3, 4))
    traces[2, 1] = value
    with pytest.raises(lg.LaguerreError, match=f"trace 2, sample 1 .*{name} cannot hold; write"):
        lg.write_gather(tmp_path / "a.sgy", lg.Gather(traces, 0.004), sample_format=name)
    assert not list(tmp_path.iterdir())


def test_headers_follow_new_samples(tmp_path):
    trailer = b"the end".ljust(3200)
    content = segy_bytes(TRACES, order="<", binary=[(3500, "B", 2), (3528, "i", 1)]) + trailer
    (tmp_path / "in.sgy").write_bytes(content)
    gather = lg.read_gather(tmp_path / "in.sgy")
    lg.write_gather(tmp_path / "same.sgy", gather)
    lg.forward_file(tmp_path / "in.sgy", tmp_path / "a.zarr")
    lg.inverse_file(tmp_path / "a.zarr", tmp_path / "back.sgy")
    assert (tmp_path / "same.sgy").read_bytes() == content
    assert (tmp_path / "back.sgy").read_bytes().endswith(trailer)

    delay = [0, 0.0125, -3, 100, 0.00001]
    lg.write_gather(
        tmp_path / "new.sgy", replace(gather, traces=TRACES[:, ::2], dt=0.008, delay=delay)
    )
    new = lg.read_gather(tmp_path / "new.sgy")
    assert np.array_equal(new.traces, TRACES[:, ::2])
    assert new.dt == 0.008
    assert new.delay.tolist() == pytest.approx(delay)
    assert np.array_equal(new.headers["offset"], gather.headers["offset"])
    with pytest.raises(lg.LaguerreError, match="2 traces and 5 trace headers"):
        lg.write_gather(tmp_path / "few.sgy", replace(gather, traces=TRACES[:2]))


def test_between_segy_and_su(tmp_path):
    (tmp_path / "in.su").write_bytes(su_bytes(TRACES, trace=[(108, "h", -40), (214, "h", 10)]))
    lg.write_gather(tmp_path / "out.sgy", lg.read_gather(tmp_path / "in.su"))
    with segyio.open(tmp_path / "out.sgy", ignore_geometry=True) as file:
        assert np.array_equal(file.trace.raw[:], TRACES)
        assert file.header[3][segyio.su.offset] == 75
        assert file.samples[0] == -40

    (tmp_path / "in.sgy").write_bytes(
        segy_bytes(TRACES, trace=[(108, "h", 10000), (214, "h", -10)])
    )
    gather = lg.read_gather(tmp_path / "in.sgy")
    lg.write_gather(tmp_path / "out.su", gather)
    with segyio.su.open(str(tmp_path / "out.su"), ignore_geometry=True) as file:
        assert file.header[3][segyio.su.delrt] == 1000
    with pytest.raises(lg.LaguerreError, match="whole milliseconds"):
        lg.write_gather(tmp_path / "half.su", replace(gather, delay=0.0005))


def test_a_dt_that_could_pass_for_negative(tmp_path):
    with pytest.warns(lg.LaguerreWarning, match="over 32767"):
        lg.write_gather(tmp_path / "a.sgy", lg.Gather(TRACES, 0.04))
    assert lg.read_gather(tmp_path / "a.sgy").dt == 0.04
    assert with_obspy(tmp_path / "a.sgy", format="SEGY")[0].stats.delta == 0.04
