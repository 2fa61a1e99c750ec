"""The download script, on made-up files from a server on the loopback address."""

import csv
import json
import subprocess
import sys
from dataclasses import asdict, fields
from hashlib import sha256
from pathlib import Path

import numpy as np
import pytest
import servers
from references import segy_bytes, su_bytes

from public_data import download
from public_data.download import PublicFile

COMMIT = "0123456789" * 4
FOLDER = Path("downloaded")
TRACES = np.arange(12, dtype="<f4").reshape(3, 4)
EXPECTED = """name,outcome,traces,dt,sum,confirmed_by,note
formats/a.sgy,needs dt,3,,2.5e-09,segyio obspy,"small, and made up"
"""


def checksum(content):
    return sha256(content).hexdigest()


@pytest.fixture
def server(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    monkeypatch.setenv("no_proxy", "*")
    server = servers.web()
    yield server
    server.stop()


def publish(name, content, **columns):
    """Put a file on the server, and return its row of the manifest."""
    original = Path("owner", "repository", COMMIT, "originals", name)
    original.parent.mkdir(parents=True, exist_ok=True)
    original.write_bytes(content)
    columns.setdefault("sha256", checksum(content))
    return PublicFile(
        f"formats/{name}", "owner/repository", COMMIT, f"originals/{name}", "MIT", **columns
    )


def publish_for_conversion(original, conversion, result):
    return publish(
        "converted",
        original,
        conversion=conversion,
        original_sha256=checksum(original),
        sha256=checksum(result),
    )


def arguments(server, *files):
    """Write the two tables, and return the command line that downloads `files`."""
    with open("manifest.csv", "w", encoding="utf-8", newline="") as manifest:
        writer = csv.DictWriter(manifest, [field.name for field in fields(PublicFile)])
        writer.writeheader()
        writer.writerows(map(asdict, files))
    Path("expected.csv").write_text(EXPECTED)
    tables = ["--manifest=manifest.csv", "--expected=expected.csv"]
    return [*tables, f"--folder={FOLDER}", f"--base-url={server.url}/"]


def run(server, *files):
    download.main(arguments(server, *files))


def downloaded():
    paths = (FOLDER / "formats").iterdir()
    return {path.name: path.read_bytes() for path in paths if path.name != "expected.json"}


@pytest.mark.parametrize("name", ["a.sgy", "小文件.sgy", "shot #1.sgy"])
def test_a_right_file(server, capsys, name):
    run(server, publish(name, b"traces"))
    assert downloaded() == {name: b"traces"}
    assert f"[1/1] formats/{name} from owner/repository" in capsys.readouterr().out


def test_the_facts_are_written_beside_the_files(server):
    run(server)
    assert json.loads((FOLDER / "formats" / "expected.json").read_text()) == {
        "a.sgy": {
            "outcome": "needs dt",
            "traces": 3,
            "dt": None,
            "sum": 2.5e-9,
            "confirmed_by": ["segyio", "obspy"],
            "note": "small, and made up",
        }
    }


def test_only_what_is_absent_or_wrong_is_downloaded_again(server, capsys):
    files = [publish(name, name.encode()) for name in ("right", "wrong", "absent")]
    run(server, *files)
    (FOLDER / "formats" / "wrong").write_bytes(b"damaged")
    (FOLDER / "formats" / "absent").unlink()
    server.reset()
    run(server, *files)
    assert [Path(path).name for path, _ in server.fetched()] == ["wrong", "absent"]
    assert downloaded() == {"right": b"right", "wrong": b"wrong", "absent": b"absent"}
    assert "1 of 3 files are already in" in capsys.readouterr().out


def test_a_wrong_checksum(server):
    files = publish("a", b"right"), publish("b", b"wrong", sha256=checksum(b"other"))
    with pytest.raises(SystemExit, match=f"originals/b .*{checksum(b'wrong')}.*{files[1].sha256}"):
        run(server, *files)
    assert downloaded() == {"a": b"right"}


def test_a_missing_file_gives_one_line_without_any_installed_package(server):
    file = publish("a", b"traces")
    Path(file.repository, file.commit, file.path).unlink()
    command = [sys.executable, "-S", download.__file__, *arguments(server, file)]
    result = subprocess.run(command, capture_output=True, text=True)
    (line,) = result.stderr.splitlines()
    assert line.startswith(f"error: could not download {file.address(server.url)}: HTTP Error 404")
    assert result.returncode == 1
    assert not downloaded()


@pytest.mark.parametrize(
    ("announced", "message"), [(6, "could not download.*3 more expected"), (3, "gave 3 bytes")]
)
def test_a_cut_reply(server, announced, message):
    reply = servers.Response(b"tra")
    reply.content_length = announced
    server.fault = lambda method, path: reply
    with pytest.raises(SystemExit, match=message):
        run(server, publish("a", b"traces"))
    assert not downloaded()


def test_a_dropped_connection(server):
    server.fault = lambda method, path: "drop"
    with pytest.raises(SystemExit, match=r"could not download.*Run this again"):
        run(server, publish("a", b"traces"))


def test_a_base_address_that_is_no_url(server):
    with pytest.raises(SystemExit, match=r"unknown url type.*--base-url"):
        download.main([*arguments(server, publish("a", b"traces")), "--base-url=nonsense"])


def test_a_failed_write_leaves_no_part(server, monkeypatch):
    file, write_bytes = publish("a", b"traces"), Path.write_bytes

    def fill_the_disk(path, content):
        write_bytes(path, content[:3])
        if content == b"traces":
            raise OSError("No space left on device")

    monkeypatch.setattr(Path, "write_bytes", fill_the_disk)
    with pytest.raises(SystemExit, match="No space left"):
        run(server, file)
    assert not downloaded()


@pytest.mark.parametrize(
    ("conversion", "original", "dtype"),
    [
        ("float32_traces samples=4", TRACES.tobytes(), "<f4"),
        (
            "int16_traces samples=4 header_bytes=6",
            b"".join(b"header" + trace.tobytes() for trace in TRACES.astype("<i2")),
            "<i2",
        ),
        ("text_columns rows=3", b" 0.\n 4.\n 8.\n 1 5 9 2 6 10 3 7 11\n", "<f4"),
    ],
    ids=["float32_traces", "int16_traces", "text_columns"],
)
def test_conversions_to_npy(server, conversion, original, dtype):
    result = download.npy_bytes(TRACES.astype(dtype).tobytes(), dtype, TRACES.shape)
    run(server, publish_for_conversion(original, conversion, result))
    np.testing.assert_array_equal(
        np.load(FOLDER / "formats" / "converted"), TRACES.astype(dtype), strict=True
    )


@pytest.mark.parametrize(
    ("conversion", "original", "result"),
    [
        (
            "retimed_segy binary_dt=40000 trace_dt=1000 first_delay=-4 delay_step=3",
            segy_bytes(TRACES, trace=[(114, "H", 0)]),
            segy_bytes(
                TRACES, 1000, binary=[(3216, "H", 40000)], trace=[(108, "h", lambda i: 3 * i - 4)]
            ),
        ),
        (
            "split_su_trace traces=2 samples=4 dt=500",
            su_bytes(TRACES.reshape(1, 12)),
            su_bytes(TRACES[:1], 500) + su_bytes(TRACES[1:2], 500),
        ),
    ],
    ids=["retimed_segy", "split_su_trace"],
)
def test_header_edits(server, conversion, original, result):
    run(server, publish_for_conversion(original, conversion, result))
    assert downloaded() == {"converted": result}


def test_both_sides_of_a_conversion_are_checked(server):
    file = publish_for_conversion(b"1 2", "text_columns rows=1", b"something else")
    with pytest.raises(SystemExit, match="the conversion of formats/converted gave"):
        run(server, file)
    publish("converted", b"<html>Please log in</html>")
    with pytest.raises(SystemExit, match="originals/converted gave 26 bytes"):
        run(server, file)
    assert not downloaded()
