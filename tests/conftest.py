"""One suite for both back ends.

A test that takes `device` runs on the CPU and on CUDA: a real GPU if there is one, else real CuPy
over the host harness.
"""

import os

import harness
import numpy as np
import pytest
from hypothesis import HealthCheck, settings
from public_data.folder import DataFolder, chosen_folder

os.environ["MPLBACKEND"] = "Agg"
os.environ["CUPY_PYLOPS"] = "0"

REAL_GPU = harness.has_real_gpu()
NO_CUDA = None if REAL_GPU else harness.unavailable()
if not REAL_GPU and not NO_CUDA:
    harness.install()

DATA = chosen_folder()

settings.register_profile(
    "seeded",
    derandomize=True,
    database=None,
    deadline=None,
    max_examples=25,
    suppress_health_check=[HealthCheck.function_scoped_fixture, HealthCheck.too_slow],
)
settings.load_profile("seeded")


def pytest_report_header():
    return "CUDA tests: " + ("a real GPU" if REAL_GPU else NO_CUDA or "CuPy on the host harness")


def unavailable(reason):
    """In CI nothing may go missing unnoticed."""
    (pytest.fail if os.environ.get("CI") else pytest.skip)(reason)


@pytest.fixture(autouse=True)
def _no_emulated_gpu_unless_asked():
    harness.machine.n_devices = 0
    yield
    errors, harness.machine.errors[:] = list(harness.machine.errors), []
    assert not errors, errors[0]


@pytest.fixture
def cupy(_no_emulated_gpu_unless_asked, monkeypatch):
    if not REAL_GPU:  # g++ takes seconds for each plan's kernels, so tests ask for those
        monkeypatch.setenv("LAGUERRE_GPU_FUSED", "0")
    if NO_CUDA:
        unavailable(NO_CUDA)
    harness.machine.n_devices = 2
    import cupy

    return cupy


@pytest.fixture
def machine(cupy):
    """The harness's log of launches and waits."""
    if REAL_GPU:
        pytest.skip("only the host harness keeps a launch log")
    return harness.machine


@pytest.fixture(params=["cpu", "cuda"])
def device(request):
    if request.param == "cuda":
        request.getfixturevalue("cupy")
    return request.param


@pytest.fixture
def xp(device, request):
    """The array module of `device`."""
    return np if device == "cpu" else request.getfixturevalue("cupy")


@pytest.fixture(params=["float32", "float64"])
def dtype(request):
    return request.param


@pytest.fixture
def rng():
    return np.random.default_rng(0)


@pytest.fixture
def data():
    """The folder of seismic files. Asking it for an absent file ends the test."""
    if not DATA.is_dir():
        unavailable(f"the public seismic files are not in {DATA}: run `make data`")
    return DataFolder(DATA)


@pytest.fixture
def read(tmp_path):
    import laguerre_gpu as lg  # only once the harness is in place

    def read(content, **options):
        (tmp_path / "file").write_bytes(content)
        return lg.read_gather(tmp_path / "file", **options)

    return read
