"""The examples, and the code in the README and the guide."""

import re
import runpy
import shutil
import sys
from types import SimpleNamespace

import numpy as np
import pytest
from conftest import REAL_GPU
from references import ROOT, error
from scipy.signal import lsim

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
    assert terms == sorted(set(terms))


@pytest.mark.thorough
def test_the_solver_converges_to_the_analytic_solution(example):
    fine = float(re.search(r"([\d.]+)% from", example("acoustic"))[1]) / 100
    uniform = runpy.run_path(str(ROOT / "examples" / "acoustic.py"))["uniform"]
    assert fine < 0.02
    assert fine < error(*uniform(16.0)) / 3 < error(*uniform(25.0)) / 9


@pytest.mark.thorough
def test_the_gather_agrees_with_time_stepping():
    acoustic = SimpleNamespace(**runpy.run_path(str(ROOT / "examples" / "acoustic.py")))
    velocity, step, source, receivers, n_samples = shot = acoustic.layered_shot()
    laplacian, substeps = acoustic.laplacian(velocity.shape, step).tocsr(), 10
    dt, drag = acoustic.DT / substeps, acoustic.damping(velocity.shape, step).ravel() / 2
    before, now, stepped = np.zeros(velocity.size), np.zeros(velocity.size), []
    for tick in range(n_samples * substeps):
        if tick % substeps == 0:
            stepped.append(now.reshape(velocity.shape)[receivers])
        force = laplacian @ now
        force[np.ravel_multi_index(source, velocity.shape)] += acoustic.ricker(tick * dt) / step**2
        after = 2 * now - (1 - drag * dt) * before + (velocity.ravel() * dt) ** 2 * force
        before, now = now, after / (1 + drag * dt)
    assert error(acoustic.model(*shot), np.transpose(stepped)) < 0.01


@pytest.fixture
def migration():
    return SimpleNamespace(**runpy.run_path(str(ROOT / "examples" / "migration.py")))


def test_migration_is_the_transpose_of_modelling(migration, rng):
    survey = migration.Survey(np.repeat([60.0, 300], 4), np.tile([0.0, 90, 90, 420], 2))
    wavelet = migration.wavelet_for(150, 0.004, 7)
    experiment = migration.Experiment(rng.uniform(2000, 3000, (9, 15)), 30, survey, wavelet)
    change, data = rng.standard_normal((9, 15)), rng.standard_normal((8, wavelet.n_terms))
    forth, back = experiment.scattered(change), experiment.migrated(data)
    assert np.vdot(forth, data) == pytest.approx(np.vdot(change, back), rel=1e-11)


def test_a_point_scatterer_is_imaged_where_it_is(migration, tmp_path):
    smooth, path = np.full((30, 50), 2000.0), tmp_path / "point.sgy"
    true = smooth.copy()
    true[19, 31] = 2200
    migration.record(path, true, smooth, 24, 9, 3)
    image = migration.migrate(path, smooth, 24, 9)
    assert np.unravel_index(abs(image).argmax(), image.shape) == (19, 31)
    assert image[19, 31] < 0


def test_the_migration_example_runs(example):
    assert "90 traces" in example("migration", "--count", 1)


@pytest.mark.thorough
def test_least_squares_migration(example):
    printed = example("least_squares", "--shots", 1)
    assert float(re.search(r"dot test: (\S+)", printed)[1]) < 1e-10
    assert float(re.search(r"10 iterations: (\S+)", printed)[1]) < 0.5


def test_origins(example):
    example("origins")


def test_the_ends_of_a_trace_are_as_the_guide_says(example):
    printed = example("ends")
    bounded, smooth = map(float, re.findall(r"off by (\S+)", printed))
    assert smooth < bounded / 1000
    bounded, chosen = map(int, re.findall(r"(\d+) terms", printed))
    assert chosen < bounded / 3


def test_layers(example):
    assert float(example("layers").split()[-1]) < 1e-10


@pytest.mark.thorough
def test_paper(example, data):
    printed = example("paper", data / "gathers" / "pluto.npy", "--quick", pictures=3)
    assert max(map(float, re.findall(r"float64.*ε = (\S+)", printed))) < 1e-13
    whole, split = (float(row.split()[1]) for row in printed.splitlines()[-2:])
    assert split == pytest.approx(whole, rel=0.1)


def run_page(page):
    """Run the page's code from top to bottom, and return its names."""
    names = {}
    for block in re.findall(r"```python\n(.*?)```", (ROOT / page).read_text("utf-8"), re.DOTALL):
        exec(block, names)
    return names


@pytest.mark.thorough
@pytest.mark.parametrize("page", ["README.md", "docs/guide.md"])
def test_the_code_in_the_docs_runs(page):
    for optional in ("torch", "xarray", "dask"):
        pytest.importorskip(optional)
    names = run_page(page)
    assert error(np.asarray(names["back"]), names["gather"].traces) < 1e-3
    if page == "docs/guide.md":
        check_the_solved_survey(names["data"])
        assert names["lags"][names["two_sided"][120].argmax()] == pytest.approx(0)
        assert names["source"].grad.any()


def check_the_solved_survey(data):
    """The guide's loop solves u' + 20u = f, which SciPy steps through here."""
    solved, force = lg.read_gather("solved1.sgy"), data[::60].inverse(dt=0.0002)
    times = 0.0002 * np.arange(force.shape[1])
    stepped = np.array([lsim(([1], [1, 20]), trace, times)[1][::20] for trace in force])
    assert error(solved.traces[::60], stepped) < 1e-3
    assert error(lg.read_gather("solved.sgy").traces, solved.traces) < 1e-5
    assert np.array_equal(solved.headers["offset"], lg.read_gather("shot.sgy").headers["offset"])


def test_the_code_on_other_signals_runs():
    names = run_page("docs/signals.md")
    assert np.abs(names["sine"] - np.sin(names["t"])).max() < 1e-9


@pytest.mark.thorough
def test_the_tutorial_inverts_its_shot(tmp_path):
    names = SimpleNamespace(**run_page("docs/modelling.md"))
    assert abs(names.mismatch) < 1e-10
    assert names.misfit < 0.5
    assert 4 * names.wavelet.n_terms < lg.Plan(names.n_samples, names.dt).n_terms
    images = [names.change, names.image, names.gain * names.solution]
    _, plain, inverted = np.corrcoef(images)[0]
    assert 0.3 < plain < inverted
    for picture in re.findall(
        r"tutorial_\w+\.png", (ROOT / "docs/modelling.md").read_text("utf-8")
    ):
        assert (tmp_path / picture).exists()


def test_the_reference_covers_the_public_names():
    reference = (ROOT / "docs" / "reference.md").read_text("utf-8")
    public = [name for name in dir(lg) if not name.startswith("_")]
    assert sorted(public) == sorted(lg.__all__)
    for owner in (lg.Plan, lg.Series, lg.Store, lg.Gather):
        public += [name for name in dir(owner) if not name.startswith("_")]
    assert [name for name in public if not re.search(rf"[`.]{name}\b", reference)] == []
