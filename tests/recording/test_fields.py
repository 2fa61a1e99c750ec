"""Headers, positions and gathers of files as modelling programs and recorders write them."""

import gzip
import json
import struct
from dataclasses import replace
from pathlib import Path

import numpy as np
import pytest
import segyio
from hypothesis import given
from hypothesis import strategies as st
from references import ROOT, error, segy_bytes, su_bytes

import laguerre_gpu as lg

PULSES = np.exp(-(((np.arange(100) - 30 - 5 * np.arange(6)[:, None]) / 4) ** 2))
RECEIVERS = 100 + 10 * np.arange(6)


@pytest.fixture(autouse=True)
def _in_a_folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


@pytest.fixture
def folder(data):
    return data / "geometry"


def stored(paths):
    lg.forward_file(paths, "a.zarr", overwrite=True)
    return lg.open_store("a.zarr")


@pytest.fixture(params=["files", "store"])
def gathers(request):
    """The gathers of some files under their keys, read from them or from their store."""
    if request.param == "files":
        return lambda paths, *by: dict(lg.read_gathers(paths, *by))
    return lambda paths, *by: dict(stored(paths).gathers(*by))


def sources(gathers):
    return {key: set(gather.positions["source_x"]) for key, gather in gathers.items()}


def test_shots_that_share_a_record_number(folder, gathers):
    paths = [folder / "shot-250.sgy", folder / "shot-750.sgy"]
    with pytest.warns(lg.LaguerreWarning, match="FieldRecord 1 .*shot-250.sgy and shot-750.sgy"):
        assert sources(gathers(paths)) == {1: {250, 750}}
    lg.write_gather("both.sgy", lg.read_gather(paths))
    with pytest.warns(lg.LaguerreWarning, match=r"different sources, at \(250.0, .* and \(750.0"):
        gathers("both.sgy")
    assert sources(gathers(paths, "file")) == {"shot-250.sgy": {250}, "shot-750.sgy": {750}}
    assert sources(gathers(paths, ["SourceX", "SourceY"])) == {(250, 0): {250}, (750, 0): {750}}
    assert list(gathers(paths, ("FieldRecord", "file"))) == [(1, path.name) for path in paths]
    assert list(gathers(paths, "GroupX")) == RECEIVERS.tolist()  # and no warning
    assert list(gathers(paths[:1] * 2, "file")) == ["shot-250.sgy", "shot-250-2.sgy"]


def test_gathers_by_labels(folder, gathers):
    path = folder / "shot-250.sgy"
    for labels in ([5, 1, 5, 1, 9, 5], np.array(list("babacb")), [0.5, 2.0, 0.5, 2.0, 1.0, 0.5]):
        found = gathers(path, labels)
        assert list(found) == [labels[0], labels[1], labels[4]]
        assert found[labels[0]].headers["GroupX"].tolist() == [100, 120, 150]
    for wrong, cause in (
        ([1, 5, 9, 13, 17, 21], "could be segyio's numbers"),
        (["SourceX", "SourceY", "GroupX", "CDP", "offset", "Groupy"], "such as GroupY"),
        ([1, 1, 5], "each of the 6 traces"),
        (np.ones((6, 2)), "each of the 6 traces"),
        ([], "each of the 6 traces"),
        ([0, 1, np.nan, 1, 0, 0], "trace 2 has NaN"),
        ([0, 1, None, 1, 0, 0], "some are missing"),
        (["SourceX", "SorceY"], "such as SourceY"),
    ):
        with pytest.raises(lg.LaguerreError, match=cause):
            gathers(path, wrong)


def test_equal_positions_under_different_scalars(gathers):
    fields = {"SourceX": [1, 10, 10, 100, 1, 10], "SourceGroupScalar": [1, -10, 0, -10, 10, -10]}
    lg.write_gather("a.sgy", lg.Gather(PULSES, 0.004, headers=fields))
    assert sources(gathers("a.sgy", "SourceX")) == {10: {1}, 100: {10}}
    assert list(gathers("a.sgy", [segyio.TraceField.SourceX, 77])) == [(10, 0), (100, 0)]


def test_files_without_headers_are_gathers_too():
    np.save("a.npy", PULSES[:2]), np.save("b.npy", PULSES[2:])
    lg.forward_file(["a.npy", "b.npy"], "a.zarr", dt=0.004)
    found = dict(lg.open_store("a.zarr").gathers("file"))
    assert error(found["b.npy"].inverse(), PULSES[2:]) < 1e-10


def test_a_saved_series_does_not_know_its_files(folder):
    lg.transform(lg.read_gather([folder / "shot-250.sgy", folder / "shot-750.sgy"])).save("a.zarr")
    with pytest.warns(lg.LaguerreWarning, match="does not name the files"):
        assert len(list(lg.open_store("a.zarr").gathers("file"))) == 1


def test_feet_beside_metres(folder):
    paths = [folder / "shot-250.sgy", folder / "shot-750.sgy", folder / "feet.sgy"]
    for join in (lg.read_gather, stored):
        with pytest.warns(
            lg.LaguerreWarning, match="feet.sgy .* feet, and .*shot-250.sgy in metres"
        ):
            join(paths)
    lg.inverse_file("a.zarr", "all.sgy")
    assert Path("all.sgy").read_bytes()[3254:3256] == b"\0\0"


@pytest.mark.filterwarnings("ignore:.*in feet")
def test_a_gather_has_the_file_header_of_its_own_file(folder, gathers):
    gather = gathers([folder / "shot-250.sgy", folder / "feet.sgy"])[2]
    lg.write_gather("a.sgy", gather.to_gather() if isinstance(gather, lg.Series) else gather)
    assert Path("a.sgy").read_bytes()[:3840] == (folder / "feet.sgy").read_bytes()[:3840]


def test_a_vendors_word_in_files_of_both_byte_orders(gathers):
    files = [segy_bytes(PULSES.astype("f4"), order=o, trace=[(200, "f", 2.5)]) for o in "<>"]
    with pytest.warns(lg.LaguerreWarning, match="vendor's words"):
        found = gathers(files, "file")
    assert [set(gather.headers[201, "f4"]) for gather in found.values()] == [{2.5}, {2.5}]


@pytest.mark.parametrize(
    ("name", "cause"),
    [
        ("scalar-minus-3.su", "SourceGroupScalar is -3.*-1000"),
        ("arc-seconds.sgy", "seconds of arc"),
    ],
)
def test_positions_that_only_look_valid(folder, name, cause):
    gather = lg.read_gather(folder / name)
    for own in (gather, lg.transform(gather), stored(folder / name)):
        with pytest.warns(lg.LaguerreWarning, match=cause):
            own.positions["source_x"]


def test_other_odd_scalars_and_units(folder):
    mended = replace(
        lg.read_gather(folder / "scalar-minus-3.su"), headers={"SourceGroupScalar": -1000}
    )
    assert set(mended.positions["source_x"]) == {12}
    assert replace(mended, headers={"ElevationScalar": 7}).positions  # it scales only zeros
    for fields, cause in (
        ({"ElevationScalar": 7, "SourceDepth": 2}, "ElevationScalar is 7"),
        ({"CoordinateUnits": [1, 1, 1, 3, 1, 1]}, "in degrees, and not"),
    ):
        with pytest.warns(lg.LaguerreWarning, match=cause):
            replace(mended, headers=fields).positions["source_x"]


def test_lengths_that_are_labelled_as_degrees_need_no_word(data):
    gather = lg.read_gather(data / "gathers" / "viking_small.segy")
    assert set(gather.headers["CoordinateUnits"]) == {3}
    assert gather.positions["source_x"].min() > 360


EXTENDED_SOURCES = np.repeat([250.125, 300.125, 350.125, 400.125], 3)


def test_the_extension_overrides_the_standard_header(folder, gathers):
    for name, first in (("extension.sgy", 1), ("extension-little.sgy", 3)):
        x = 200.125 + 50 * first
        assert sources(gathers(folder / name)) == {first: {x}, first + 1: {x + 50}}
        assert list(gathers(folder / name, ["SourceX"])) == [(x,), (x + 50,)]
    gather = lg.read_gather(folder / "extension.sgy")
    assert np.array_equal(gather.positions["receiver_x"], RECEIVERS + 0.5)
    assert not gather.headers[73, "i4"].any()
    in_centimetres = replace(gather, headers={"SourceGroupScalar": -100, "GroupY": 150})
    assert in_centimetres.positions["source_x"][0] == 250.125
    assert in_centimetres.headers["SourceX"][0] == 25012.5
    assert in_centimetres.positions["receiver_y"][0] == 1.5


def test_fields_are_set_over_the_extension(folder):
    gather = lg.read_gather(folder / "extension.sgy")
    fields = {"FieldRecord": 7, "GroupX": 0, "SourceX": gather.headers["SourceX"] + 1, "CDP": 2**40}
    lg.write_gather("a.sgy", replace(gather, headers=fields))
    back = lg.read_gather("a.sgy")
    for name, values in fields.items():
        assert (back.headers[name] == values).all(), name


def test_the_extension_goes_into_headers_that_have_none(folder):
    gather = lg.read_gather(folder / "extension.sgy")
    with pytest.warns(lg.LaguerreWarning, match="bytes 181"):  # the header's name
        lg.write_gather("a.su", gather)
    for own in (lg.read_gather("a.su"), lg.Gather(PULSES, 0.004, headers=gather.headers)):
        assert np.array_equal(own.positions["source_x"], EXTENDED_SOURCES[:6])
        assert own.headers["FieldRecord"].tolist() == [1, 1, 1, 2, 2, 2]
    with pytest.warns(lg.LaguerreWarning) as caught:
        lg.write_gather("b.su", replace(gather, headers={"SourceX": 1e6 / 3}))
    assert "some are rounded" in str([warning.message for warning in caught])
    assert lg.read_gather("b.su").positions["source_x"][0] == 333333.333


def with_intervals(folder, intervals, binary=4000):
    content = bytearray((folder / "extension.sgy").read_bytes())
    struct.pack_into(">H", content, 3216, binary)
    for trace, interval in enumerate(intervals):
        struct.pack_into(">d", content, 3600 + 880 * trace + 240 + 144, interval)
    return bytes(content)


def test_the_interval_of_the_extension(folder):
    gather = lg.read_gather(with_intervals(folder, [2062.5] * 6))
    assert gather.dt == 0.0020625
    lg.write_gather("a.sgy", replace(gather, dt=0.001))
    assert lg.read_gather("a.sgy").dt == 0.001
    with pytest.warns(lg.LaguerreWarning, match="binary header says 500 µs"):
        assert lg.read_gather(with_intervals(folder, [2062.5] * 6, binary=500)).dt == 0.0020625
    with pytest.raises(lg.LaguerreError, match="trace 4 says 2000 µs"):
        lg.read_gather(with_intervals(folder, [2062.5] * 4 + [2000] * 2))


def written_back(paths, suffix):
    """The files joined and written as one: in memory, and through a store."""
    lg.write_gather(f"one{suffix}", lg.read_gather(paths))
    stored(paths)
    lg.inverse_file("a.zarr", f"two{suffix}")
    return Path(f"one{suffix}").read_bytes(), Path(f"two{suffix}").read_bytes()


@pytest.mark.parametrize("names", [("big.su", "little.su"), ("little.su", "big.su")])
def test_su_files_of_both_byte_orders(folder, names):
    order = ">" if names[0] == "big.su" else "<"
    for content in written_back([folder / name for name in names], ".su"):
        unscale = [struct.unpack_from(order + "f", content, 640 * i + 200)[0] for i in range(12)]
        assert unscale == [2.5] * 12
    lg.inverse_file("a.zarr", "back/")
    for name in names:
        assert Path("back", name).read_bytes()[:240] == (folder / name).read_bytes()[:240]


def test_an_earlier_releases_run_on_both_byte_orders_is_not_resumed(folder):
    paths = [folder / "big.su", folder / "little.su"]
    with pytest.raises(ZeroDivisionError):
        lg.forward_file(paths, "a.zarr", progress=lambda *_: 1 / 0)
    journal = Path("a.zarr.partial/job.json")
    job = json.loads(journal.read_text())
    del job["asked"]["store version"]
    journal.write_text(json.dumps(job))
    with pytest.raises(lg.LaguerreError, match="cannot resume, because store version"):
        lg.forward_file(paths, "a.zarr", resume=True)


def test_extensions_of_both_byte_orders(folder):
    paths = [folder / "extension.sgy", folder / "extension-little.sgy"]
    for content in written_back(paths, ".sgy"):
        headers = [content[3600 + 880 * i :][:480] for i in range(12)]
        assert [struct.unpack_from(">d", h, 336)[0] for h in headers] == EXTENDED_SOURCES.tolist()
        assert [struct.unpack_from(">q", h, 256)[0] for h in headers[::3]] == [1, 2, 3, 4]
        assert {h[232:240] + h[472:] for h in headers} == {b"SEG00000SEG00001"}
    lg.inverse_file("a.zarr", "back/")
    assert Path("back", paths[1].name).read_bytes()[:4080] == paths[1].read_bytes()[:4080]


@given(st.binary(min_size=60, max_size=60))
def test_every_word_of_su_keeps_its_value(tail):
    layout, traces = "6Ii16h", PULSES.astype(np.float32)
    values = struct.unpack(">" + layout, tail)
    offsets = [*range(180, 208, 4), *range(208, 240, 2)]
    fields = list(zip(offsets, "IIIIIIi" + "h" * 16, values, strict=True))
    files = [su_bytes(traces, order=order, trace=fields) for order in "<>"]
    lg.write_gather("a.su", lg.read_gather(files), overwrite=True)
    assert Path("a.su").read_bytes() == files[0] * 2


def test_a_vendors_extra_header_cannot_change_its_byte_order(folder):
    names = "extension.sgy", "extension-little.sgy"
    files = [(folder / name).read_bytes().replace(b"SEG00001", b"VENDOR01") for name in names]
    with pytest.warns(lg.LaguerreWarning, match="vendor's extra headers"):
        assert not lg.read_gather(files).headers["FieldRecord"].any()


@pytest.mark.parametrize(("name", "version"), [("version1_two_orders", 1), ("version4", 4)])
def test_stores_of_two_byte_orders_still_open(name, version):
    """Made once from these two files, the first by 33c449b. Never write them again."""
    traces = np.cos(np.arange(24, dtype=np.float32)).reshape(2, 12)
    path = ROOT / "tests" / "fixtures" / f"{name}.zarr"
    assert json.loads((path / "zarr.json").read_text())["attributes"]["format_version"] == version
    assert lg.open_store(path).headers[201, "f4"].tolist() == [2.5] * 4
    assert lg.open_store(path)[3].headers[201, "f4"] == 2.5
    lg.inverse_file(path, "back/")
    for order, file in ((">", "big.su"), ("<", "little.su")):
        original = su_bytes(traces, order=order, trace=[(200, "f", 2.5)])
        assert Path("back", file).read_bytes()[:240] == original[:240]
        assert error(lg.read_gather(Path("back", file)).traces, traces) < 1e-5


@pytest.fixture
def seg2(data):
    pytest.importorskip("obspy")
    return (data / "reported" / "field.seg2").read_bytes()


def test_the_locations_of_seg2(seg2):
    gather = lg.read_gather(seg2)
    lg.write_gather("a.sgy", gather)
    lg.transform(gather).save("b.zarr")
    for own in (gather, stored(seg2), lg.open_store("b.zarr"), lg.read_gather("a.sgy")):
        assert own.positions["source_x"] == [1000]
        assert own.positions["receiver_x"] == [1004]
        assert own.headers["offset"] == [4]
        assert own.delay == [-0.01]
    lg.inverse_file("a.zarr", "b.sgy")
    with segyio.open("b.sgy", ignore_geometry=True) as file:
        assert file.header[0][segyio.TraceField.GroupX] == 1004
        assert error(file.trace.raw[:], gather.traces) < 1e-5


def test_other_strings_in_seg2(seg2):
    positions = lg.read_gather(seg2.replace(b"1004.00", b"1.5 2 3")).positions
    assert [positions[f"receiver_{axis}"][0] for axis in "xyz"] == [1.5, 2, 3]
    assert positions["source_x"] == [1000]
    with pytest.warns(lg.LaguerreWarning, match="RECEIVER_LOCATION of trace 0 is '1004,00'"):
        lg.read_gather(seg2.replace(b"1004.00", b"1004,00"))
    with pytest.warns(lg.LaguerreWarning, match="in feet"):
        lg.read_gather([seg2, seg2.replace(b"METERS", b"FEET  ")])


@pytest.mark.parametrize(("location", "offset"), [(b"996.000", -4), (b"997 4.0", -5)])
def test_a_receiver_behind_the_source_has_a_negative_offset(seg2, location, offset):
    """The source is at x = 1000."""
    assert lg.read_gather(seg2.replace(b"1004.00", location)).headers["offset"] == [offset]


def test_seg2_beside_a_file_without_headers(seg2):
    np.save("b.npy", lg.read_gather(seg2).traces)
    with pytest.warns(lg.LaguerreWarning, match="b.npy has no headers"):
        lg.forward_file([seg2, "b.npy"], "a.zarr", dt=0.000125)
    assert lg.open_store("a.zarr").delay().tolist() == [-0.01, 0]
    lg.inverse_file("a.zarr", "back/")
    assert error(np.load("back/b.npy"), np.load("b.npy")) < 1e-10


@pytest.mark.parametrize("options", [{}, {"n_samples": 40000, "dt": 0.004}])
def test_a_count_of_minus_9999(folder, options):
    path = folder / "count-minus-9999.su.gz"
    rows = np.frombuffer(gzip.decompress(path.read_bytes()), "<f4").reshape(4, 40060)
    gather = lg.read_gather(path, **options)
    assert np.array_equal(gather.traces, rows[:, 60:])
    assert gather.headers["GroupX"].tolist() == RECEIVERS[:4].tolist()


@pytest.mark.parametrize("order", "<>")
@pytest.mark.parametrize("n_samples", [32768, 55537, 70001])
def test_that_count_at_other_lengths(read, rng, order, n_samples):
    traces = rng.standard_normal((3, n_samples), np.float32)
    content = su_bytes(traces, order=order, trace=[(114, "h", -9999)])
    assert np.array_equal(read(content).traces, traces)
    with pytest.raises(lg.LaguerreError, match="2 whole traces"):
        read(content[:-400])


def test_that_count_in_a_single_trace(read, rng):
    trace = rng.standard_normal((1, 40000), np.float32)
    with pytest.warns(lg.LaguerreWarning, match="only trace header gives −9999"):
        assert np.array_equal(read(su_bytes(trace, trace=[(114, "h", -9999)])).traces, trace)


def test_any_other_count_is_read_with_the_samples_given(read, rng):
    traces = rng.standard_normal((3, 500), np.float32)
    content = su_bytes(traces, trace=[(114, "h", 0)])
    assert np.array_equal(read(content, n_samples=500).traces, traces)


@pytest.mark.parametrize("order", "<>")
def test_any_word(order):
    fields = [(200, "f", lambda number: number / 2), (232, "Q", 2**63 + 1)]
    content = segy_bytes(PULSES.astype("f4"), order=order, trace=fields)
    gather = lg.read_gather(content)
    for own in (gather, lg.transform(gather), stored(content)):
        assert own.headers[201, "f4"].tolist() == [0, 0.5, 1, 1.5, 2, 2.5]
        assert own.headers[233, np.uint64].tolist() == [2**63 + 1] * 6
    assert replace(gather, headers={(201, "f4"): 0.25}).headers[201, "f4"].tolist() == [0.25] * 6
    assert list(dict(lg.read_gathers(content, (201, "f4"))))[:2] == [0, 0.5]
    for byte, kind in ((0, "i2"), (239, "i4"), (201, "U4"), (201, "f3"), (201, ">f4")):
        with pytest.raises(lg.LaguerreError, match="word"):
            gather.headers[byte, kind]
        assert (byte, kind) not in gather.headers
        assert gather.headers.get((byte, kind)) is None


def test_a_field_is_a_copy(folder):
    gather = lg.read_gather(folder / "shot-250.sgy")
    gather.headers["GroupX"][:] = 0
    assert np.array_equal(gather.headers["GroupX"], RECEIVERS)
    for fields in (gather.headers, gather.positions, lg.Gather(PULSES, 0.004).headers):
        with pytest.raises(TypeError, match=r"replace\(gather, headers="):
            fields["offset"] = 1
