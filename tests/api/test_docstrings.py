"""Every public function, class and method has an example, and it runs."""

import doctest
import inspect
import shutil

import numpy as np
import pytest

import laguerre_gpu as lg
from laguerre_gpu._demo import write_shot

PUBLIC = {name: getattr(lg, name) for name in lg.__all__}
PUBLIC |= {
    f"{owner.__name__}.{name}": member
    for owner in (lg.Plan, lg.Series, lg.Store, lg.Gather)
    for name, member in inspect.getmembers(owner, inspect.isroutine)
    if not name.startswith("_")
}


@pytest.fixture(scope="module")
def demo_files(tmp_path_factory):
    folder = tmp_path_factory.mktemp("demo")
    write_shot(folder / "shot.sgy", overwrite=False)
    lg.forward_file(folder / "shot.sgy", folder / "shot.zarr", device="cpu")
    return folder


@pytest.mark.parametrize("name", PUBLIC)
def test_the_example(name, demo_files, tmp_path, monkeypatch):
    monkeypatch.chdir(shutil.copytree(demo_files, tmp_path / "here"))
    text = inspect.getdoc(PUBLIC[name])
    example = doctest.DocTestParser().get_doctest(text, {"lg": lg, "np": np}, name, None, 0)
    failed, attempted = doctest.DocTestRunner(verbose=False).run(example)
    assert failed == 0
    assert attempted > 0
