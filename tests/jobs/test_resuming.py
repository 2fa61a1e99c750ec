"""A resumed run writes what an unbroken one would, or is refused. `test_survey.py` has more."""

import os
import pickle
from pathlib import Path

import numpy as np
import pytest
import zarr
from references import segy_bytes

import laguerre_gpu as lg
from laguerre_gpu._errors import DeviceError, TooLargeError
from laguerre_gpu._files.local import Local
from laguerre_gpu._files.sources.opening import Reading, open_traces
from laguerre_gpu._jobs.blocks import Forward

TRACES = np.random.default_rng(3).standard_normal((96, 100), np.float32)
FILES = ["a.sgy", "b.sgy"]


@pytest.fixture(autouse=True)
def _survey(tmp_path, monkeypatch):
    """A file of IEEE floats and one of IBM floats, in several blocks."""
    monkeypatch.setattr("laguerre_gpu._files.store.format._BLOCK_BYTES", 50_000)
    monkeypatch.chdir(tmp_path)
    Path("a.sgy").write_bytes(segy_bytes(TRACES))
    lg.write_gather("b.sgy", lg.read_gather("a.sgy"), sample_format="ibm32")


def interrupted(job, *arguments, **options):
    def stop(done, total):
        if done > 0.7 * total:
            raise KeyboardInterrupt

    with pytest.raises(KeyboardInterrupt):
        job(*arguments, progress=stop, workers=1, **options)


def test_an_inverse_does_not_resume_with_another_format_for_a_later_file():
    lg.forward_file(FILES, "a.zarr")
    interrupted(lg.inverse_file, "a.zarr", "out/", sample_format="float32")
    with pytest.raises(lg.LaguerreError, match="cannot resume, because the mix of formats"):
        lg.inverse_file("a.zarr", "out/", resume=True)
    assert lg.inverse_file("a.zarr", "out/", resume=True, sample_format="float32").n_resumed
    assert np.allclose(lg.read_gather("out/b.sgy").traces, TRACES, atol=1e-5)


@pytest.mark.filterwarnings("ignore::laguerre_gpu.LaguerreWarning")  # b.sgy looks mislabelled
def test_a_forward_run_does_not_resume_with_another_format_for_a_later_file():
    interrupted(lg.forward_file, FILES, "a.zarr", sample_format="float32")
    with pytest.raises(lg.LaguerreError, match="cannot resume, because the mix of formats"):
        lg.forward_file(FILES, "a.zarr", resume=True)


@pytest.mark.parametrize(
    ("job", "source", "target"),
    [(lg.forward_file, "a.sgy", "terms.npy"), (lg.inverse_file, "a.zarr", "back.sgy")],
)
def test_a_header_that_a_power_cut_has_lost_is_written_again(job, source, target):
    lg.forward_file("a.sgy", "a.zarr")
    job(source, f"whole-{target}")
    interrupted(job, source, target)
    with open(f"{target}.partial/result", "r+b") as result:
        result.write(bytes(4096))
    assert job(source, target, resume=True).n_resumed
    assert Path(target).read_bytes() == Path(f"whole-{target}").read_bytes()


def test_a_folder_resumes_after_some_of_its_files_have_appeared(monkeypatch):
    lg.forward_file(FILES, "a.zarr")
    lg.inverse_file("a.zarr", "whole/")
    os.mkdir("out")

    def move_only_the_first(path, target):
        if path.name != FILES[0]:
            raise KeyboardInterrupt
        os.replace(path, target)

    with monkeypatch.context() as patch, pytest.raises(KeyboardInterrupt):
        patch.setattr(Local, "replace", move_only_the_first)
        lg.inverse_file("a.zarr", "out/")
    with pytest.raises(lg.LaguerreError, match="with --resume as well"):
        lg.inverse_file("a.zarr", "out/", resume=True)
    report = lg.inverse_file("a.zarr", "out/", resume=True, overwrite=True)
    assert 0 < report.n_resumed <= len(TRACES)  # the blocks that lie in the second file
    for name in FILES:
        assert Path("out", name).read_bytes() == Path("whole", name).read_bytes()


@pytest.mark.parametrize("error", [DeviceError, TooLargeError])
@pytest.mark.parametrize("n_finished", [0, 3])
def test_a_fault_of_the_machine_spares_any_finished_blocks(monkeypatch, error, n_finished):
    run = Forward.run

    def fail_later(job, engines, index):
        if index >= n_finished:
            raise error("for now")
        return run(job, engines, index)

    with monkeypatch.context() as patch, pytest.raises(error):
        patch.setattr(Forward, "run", fail_later)
        lg.forward_file("a.sgy", "a.zarr", workers=1)
    assert os.path.exists("a.zarr.partial") == (n_finished > 0)
    assert (lg.forward_file("a.sgy", "a.zarr", resume=True).n_resumed > 0) == (n_finished > 0)


def test_workers_get_a_copy_of_an_open_file_that_follows_one_like_it():
    """A worker would otherwise read whatever has that name in the folder where it runs."""
    os.mkdir("later")
    Path("later/a.sgy").write_bytes(segy_bytes(2 * TRACES))
    with open("later/a.sgy", "rb") as later:
        survey = open_traces(["a.sgy", later], Reading(shared=True))
        on_worker = pickle.loads(pickle.dumps(survey))
        found = on_worker.read(len(TRACES), 2 * len(TRACES), "float32")[0]
    assert np.array_equal(found, 2 * TRACES)


def test_an_inverse_does_not_resume_with_other_delays():
    lg.transform(lg.Gather(TRACES, 0.004, 0.008)).save("a.zarr")
    interrupted(lg.inverse_file, "a.zarr", "back.sgy")
    zarr.open_array("a.zarr/delays", mode="r+")[:] = 0.02
    with pytest.raises(lg.LaguerreError, match="cannot resume, because the checksum of the delays"):
        lg.inverse_file("a.zarr", "back.sgy", resume=True)
