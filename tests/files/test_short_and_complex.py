"""Files that are shorter than any header, and complex files of unequal lengths."""

import warnings

import numpy as np
import pytest

import laguerre_gpu as lg


@pytest.mark.parametrize("size", [30, 101])
def test_a_short_file_of_bare_samples_is_called_truncated(read, size):
    with pytest.raises(lg.LaguerreError, match="truncated"):
        read(b"\x81" * size, dt=0.004, n_samples=10)


def test_an_imaginary_part_past_the_end_of_its_file_is_warned_of(tmp_path):
    files = [tmp_path / "a.npy", tmp_path / "b.npy"]
    for file, n_samples in zip(files, (200, 300), strict=True):
        np.save(file, 1j * np.exp(-(((np.arange(n_samples)[None] - 150) / 10) ** 2)))
    with warnings.catch_warnings(action="ignore"):  # of the padding
        lg.forward_file(files, tmp_path / "a.zarr", dt=0.004)
    np.save(tmp_path / "late.npy", lg.open_store(tmp_path / "a.zarr")[:].shift(0.25, check=False))
    with pytest.warns(lg.LaguerreWarning, match="past their own lengths"):
        lg.inverse_file(tmp_path / "late.npy", f"{tmp_path}/back/", like=tmp_path / "a.zarr")
