"""The examples, and the code in the README and the guide."""

import re
import runpy
import shutil
import sys

import numpy as np
import pytest
from conftest import REAL_GPU
from references import ROOT, error

import laguerre_gpu as lg
from laguerre_gpu._demo import write_shot


@pytest.fixture(autouse=True)
def _beside_the_demo_gather(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    (tmp_path / "laguerre-demo").mkdir()
    write_shot(tmp_path / "laguerre-demo" / "shot.sgy", overwrite=False)
    shutil.copy("laguerre-demo/shot.sgy", "shot.sgy")


@pytest.fixture
def example(monkeypatch, capsys, tmp_path):
    def run(name, *arguments, pictures=1):
        monkeypatch.setattr(sys, "argv", [name, *map(str, arguments)])
        runpy.run_path(str(ROOT / "examples" / f"{name}.py"), run_name="__main__")
        assert len(list(tmp_path.glob(f"{name}*.png"))) == pictures
        return capsys.readouterr().out

    return run


def test_gather(example, device):
    used = re.search(r"device='(\w+)", example("gather", "shot.sgy"))[1]
    assert used == ("cuda" if REAL_GPU else device)
    assert error(lg.read_gather("gather_back.sgy").traces, lg.read_gather("shot.sgy").traces) < 1e-5


def test_tolerance(example):
    terms = [int(n) for n in re.findall(r"(\d+) terms", example("tolerance", "shot.sgy"))]
    assert len(terms) == 4
    assert terms == sorted(terms)


def test_the_solver_converges_to_the_analytic_solution(example):
    fine = float(re.search(r"([\d.]+)% from", example("acoustic"))[1]) / 100
    uniform = runpy.run_path(str(ROOT / "examples" / "acoustic.py"))["uniform"]
    assert fine < 0.02
    assert fine < error(*uniform(16.0)) / 3 < error(*uniform(25.0)) / 9


def test_paper(example, data):
    printed = example("paper", data / "gathers" / "pluto.npy", "--quick", pictures=3)
    assert max(map(float, re.findall(r"float64.*ε = (\S+)", printed))) < 1e-13
    whole, split = (float(row.split()[1]) for row in printed.splitlines()[-2:])
    assert split == pytest.approx(whole, rel=0.1)


@pytest.mark.parametrize("page", ["README.md", "docs/guide.md"])
def test_the_code_in_the_docs_runs(page):
    for optional in ("torch", "xarray", "dask"):
        pytest.importorskip(optional)
    blocks, names = (
        re.findall(r"```python\n(.*?)```", (ROOT / page).read_text("utf-8"), re.DOTALL),
        {},
    )
    for block in blocks:
        exec(block, names)
    assert error(np.asarray(names["back"]), names["gather"].traces) < 1e-3


def test_the_reference_covers_the_public_names():
    reference = (ROOT / "docs" / "reference.md").read_text("utf-8")
    public = [name for name in dir(lg) if not name.startswith("_")]
    assert sorted(public) == sorted(lg.__all__)
    for owner in (lg.Plan, lg.Series, lg.Store, lg.Gather):
        public += [name for name in dir(owner) if not name.startswith("_")]
    assert [name for name in public if not re.search(rf"[`.]{name}\b", reference)] == []
