"""A survey of four blocks, and what the tests of URLs do with it."""

import numpy as np
import pytest
from references import segy_bytes
from servers import SECRET
from typer.testing import CliRunner

import laguerre_gpu as lg
from laguerre_gpu._cli import app

PULSE = np.exp(-(((np.arange(24) - 12) / 3) ** 2))
TRACES = np.float32(np.outer(np.arange(1, 65), PULSE))
SEGY = segy_bytes(TRACES, trace=[(8, "i", lambda n: n // 16)])
TERMS = {"n_terms": 250, "eta": 900, "device": "cpu"}
OTHER = TERMS | {"eta": 800}
BLOCK = 16_000  # bytes, for four blocks


def run(*arguments, status=0):
    result = CliRunner().invoke(app, list(arguments), catch_exceptions=False)
    assert (result.exit_code, SECRET in result.output) == (status, False), result.output
    return result.output


def terms(path):
    return lg.Series.load(path).coefficients


def on_disk():
    lg.forward_file("in.sgy", "disk.zarr", **TERMS)
    lg.inverse_file("disk.zarr", "disk.sgy")
    return terms("disk.zarr")


def interrupted(job, *arguments, **options):
    def stop(done, total):
        if done >= total / 2:
            raise KeyboardInterrupt

    with pytest.raises(KeyboardInterrupt):
        job(*arguments, progress=stop, **options)


def names(fs, bucket):
    return sorted(key.partition("/")[2] for key in fs.ls(bucket))
