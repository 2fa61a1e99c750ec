"""The command, as a user runs it."""

import json
import os
import re
import subprocess
import sys

import numpy as np
import pytest
import segyio
import zarr
from references import METHODS, direct_sum, error, expected_of, segy_bytes
from typer.testing import CliRunner

import laguerre_gpu as lg
from laguerre_gpu._bench import suite
from laguerre_gpu._cli import app

GATHERS = expected_of("gathers")
TRACES = np.random.default_rng(4).standard_normal((6, 50), np.float32)


@pytest.fixture(autouse=True)
def _in_a_folder_with_a_gather(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    (tmp_path / "in.sgy").write_bytes(segy_bytes(TRACES))


def run(*arguments, status=0):
    result = CliRunner().invoke(app, list(map(str, arguments)), catch_exceptions=False)
    assert result.exit_code == status, result.output
    return result


@pytest.mark.thorough
@pytest.mark.parametrize("name", GATHERS)
def test_every_public_gather_goes_both_ways(data, name):
    source, dt = data / "gathers" / name, GATHERS[name]["dt"]
    printed = run("forward", source, "a.zarr", *(["--dt", dt] * name.endswith(".npy"))).stdout
    for word in ("η", "terms", "method", "device", "traces/s"):
        assert word in printed
    assert float(re.search(r"round-trip error +(\S+)", printed)[1]) < 1e-5
    run("inverse", "a.zarr", "back")
    traces, stored = lg.read_gather(source, dt).traces, zarr.open_group("a.zarr", mode="r")
    assert error(lg.read_gather("back", dt).traces, traces) < 1e-5
    times = dt * np.arange(traces.shape[1])
    assert error(direct_sum(stored["coefficients"][:], stored.attrs["eta"], times), traces) < 1e-5


def test_the_main_job_as_a_user_runs_it(data):
    source = data / "gathers" / "viking_small.segy"
    for arguments in (["forward", source, "viking.zarr"], ["inverse", "viking.zarr", "back.sgy"]):
        subprocess.run([sys.executable, "-m", "laguerre_gpu", *arguments], check=True)
    with (
        segyio.open(source, ignore_geometry=True) as before,
        segyio.open("back.sgy", ignore_geometry=True) as after,
    ):
        assert after.text[0] == before.text[0]
        assert after.bin.buf == before.bin.buf
        assert all(after.header[i].buf == before.header[i].buf for i in range(480))
        assert error(after.trace.raw[:], before.trace.raw[:]) < 1e-5


def test_bare_coefficients_come_back_with_the_printed_options():
    options = run("forward", "in.sgy", "a.npy").stdout.split("give:")[1].split()
    assert "--eta" in run("inverse", "a.npy", "back.npy", status=2).stderr
    run("inverse", "a.npy", "back.npy", *options)
    assert error(np.load("back.npy"), TRACES) < 1e-5


def test_too_few_terms_warn():
    result = run("forward", "in.sgy", "a.zarr", "--eta", 900, "--terms", 40)
    assert re.fullmatch(r"warning: .*cannot hold the data.*held by \d+ terms.*\n", result.stderr)


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ("forward missing.sgy a.zarr", "missing.sgy: No such file"),
        ("forward nan.npy a.zarr", "nan.npy: dt is missing.*--dt"),
        ("forward nan.npy a.zarr --dt 0.004", "nan.npy: trace 1, sample 0.*NaN"),
        ("forward nan.npy a.npy --dt 0.004 --tol 0.1", "nan.npy: trace 1, sample 0.*NaN"),
        ("forward in.sgy a.zarr --dt 0", "in.sgy: dt must be"),
        ("forward in.sgy a.zarr --eta nan", "eta must be"),
        ("forward in.sgy a.zarr --tol 1e-9", "float64"),
        ("forward in.sgy a.zarr --method quick", "method must be"),
        ("forward in.sgy a.zarr --device cuda:99", "(?i)cuda|cupy"),
        ("forward in.sgy a.zarr --scheduler bad://address", "Dask"),
        ("forward in.sgy nan.npy", "nan.npy already exists.*--overwrite"),
        ("forward in.sgy in.sgy --overwrite", "is the input"),
        ("forward in.sgy a.su", "a.su: coefficients are not written as su"),
        ("inverse nan.npy a.zarr --dt 1 --eta 1 --samples 1", "traces are not written as Zarr"),
        ("forward . a.zarr", "folder"),
        ("inverse in.sgy back.sgy", "run forward"),
        ("inverse missing.zarr back.sgy", "missing.zarr: No such file"),
        ("info .", "not a coefficient store"),
        ("plot in.sgy a.txt", r"\.png"),
        ("plot nan.npy --dt 1", "trace 1, sample 0"),
        ("bench --size 3", "a size looks like"),
    ],
)
def test_a_refusal_is_one_line_and_leaves_nothing(arguments, message):
    np.save("nan.npy", [[0.0], [np.nan]])
    result = run(*arguments.split(), status=2)
    assert re.search(message, result.stderr)
    assert result.stderr.count("\n") == 1
    assert sorted(os.listdir()) == ["in.sgy", "nan.npy"]


def test_an_interrupt_has_its_own_status_and_names_the_way_on(monkeypatch):
    def interrupt(*arguments, **options):
        raise KeyboardInterrupt

    monkeypatch.setattr("laguerre_gpu._cli.commands.forward.forward_file", interrupt)
    result = run("forward", "in.sgy", "a.zarr", status=130)
    assert result.stderr == "error: interrupted; add --resume to go on\n"


def test_info(tmp_path):
    facts = json.loads(run("info", "in.sgy", "--json").stdout)
    assert facts["format"] == "segy"
    assert facts["n_traces"] == 6
    assert facts["n_samples"] == 50
    assert facts["dt"] == 0.004
    run("forward", "in.sgy", "a.zarr", "--eta", 1500)
    assert json.loads(run("info", "a.zarr", "--json").stdout)["eta"] == 1500
    assert "a test file" in run("info", "a.zarr").stdout
    (tmp_path / "in.sgy").write_bytes(segy_bytes(TRACES, dt=0))
    assert "unknown" in run("info", "in.sgy").stdout


@pytest.mark.parametrize("codec", ["latin-1", "cp037"])
def test_header_text_is_plain(tmp_path, codec):
    text = "C 1 [bold red]client[/oops] \x1b]0;title\x07 \x9b2J \0 end".ljust(3200).encode(codec)
    (tmp_path / "in.sgy").write_bytes(text + segy_bytes(TRACES)[3200:])
    printed = run("info", "in.sgy").stdout
    assert "[bold red]client[/oops]" in printed
    assert printed.replace("\n", "").isprintable()


def test_plot_and_demo(tmp_path):
    assert "round-trip error" in run("demo").stdout
    assert "--overwrite" in run("demo", status=2).stderr
    with segyio.open("laguerre-demo/back.sgy", ignore_geometry=True) as file:
        assert file.header[8][segyio.su.offset] == 200
    run("plot", "laguerre-demo/shot.zarr")
    run("plot", "in.sgy", "in.svg", "--tol", 0.1)
    for name in ("shot.png", "laguerre-demo/shot.png"):
        assert (tmp_path / name).read_bytes().startswith(b"\x89PNG")
    for label in ("Laguerre spectrum", "Residual", "term m", "time from the first sample (s)"):
        assert label in (tmp_path / "in.svg").read_text()


@pytest.mark.skipif(sys.platform == "win32", reason="needs a pseudo-terminal")
def test_a_terminal_gets_a_progress_bar():
    ours, theirs = os.openpty()
    command = [sys.executable, "-m", "laguerre_gpu", "forward", "in.sgy"]
    subprocess.run(
        [*command, "a.npy"], stderr=theirs, env=os.environ | {"TERM": "xterm"}, check=True
    )
    assert b"100%" in os.read(ours, 1 << 16)
    assert subprocess.run([*command, "b.npy"], capture_output=True).stderr == b""


@pytest.mark.parametrize(
    "command", ["", "forward", "inverse", "info", "plot", "demo", "bench", "selftest"]
)
def test_every_help_shows_an_example(command):
    printed = re.sub(r"\x1b\[[0-9;]*m", "", run(*command.split(), "--help").stdout)
    assert f"Example: laguerre-gpu {command}" in printed


@pytest.mark.thorough
def test_selftest(device):
    printed = run("selftest", "--device", device).stdout
    assert re.search(rf"\| forward, split +\| {device}", printed)
    assert "checks passed" in printed
    assert ("driver" in printed) == (device == "cuda")


def test_selftest_fails_when_a_method_is_wrong(monkeypatch):
    monkeypatch.setattr("laguerre_gpu._math.nufft.Grid.width", 4)
    printed = run("selftest", "--device", "cpu", status=1).stdout
    assert re.search(r"forward, fast.*FAILED", printed)
    assert re.search(r"forward, matrix.*ok", printed)


@pytest.mark.thorough
def test_bench_reports_every_method_and_peer(device, monkeypatch, tmp_path):
    monkeypatch.setattr(suite, "_ROUNDS", 1)
    monkeypatch.setattr(suite, "_LEAST_SECONDS", 0)
    run(
        "bench",
        "--size",
        "300,1536,900,8",
        "--json",
        "b.json",
        "--plot",
        "b.png",
        "--device",
        device,
    )
    rows = json.loads((tmp_path / "b.json").read_text())["results"]
    names = {"padded", "matrix", "direct", "split", "fast", "auto", "FINUFFT", "bare GEMM"}
    assert names <= {row["name"] for row in rows}
    assert len({row["device"] for row in rows}) == (1 if device == "cpu" else 3)
    for row in rows:
        if row["name"] in (*METHODS, "auto"):
            assert row["error"] is not None, row
        assert row["error"] is None or row["error"] < 1e-5 or "rectangle" in row["name"]
    assert (tmp_path / "b.png").stat().st_size > 10000


@pytest.mark.parametrize("array", ["file_table", "file_bytes"])
def test_info_refuses_a_damaged_table_of_files(tmp_path, array):
    (tmp_path / "more.sgy").write_bytes(segy_bytes(TRACES))
    lg.forward_file(["in.sgy", "more.sgy"], "a.zarr")
    run("info", "a.zarr")
    os.remove(f"a.zarr/{array}/c/0")
    assert f"{array}/c/0" in run("info", "a.zarr", status=2).output
