"""The real tables against the data folder, and what a test does when a file is absent."""

import json
import re
from hashlib import sha256

import pytest

from public_data import folder
from public_data.download import DOWNLOAD_FOLDER, convert, read_expected, read_manifest
from public_data.folder import DataFolder, chosen_folder

SKIP, FAIL = pytest.skip.Exception, pytest.fail.Exception


def test_the_manifest_matches_the_data_folder(data):
    for file in read_manifest():
        assert re.fullmatch("[0-9a-f]{40}", file.commit), file.name
        assert bool(file.conversion) == bool(file.original_sha256), file.name
        assert sha256((data / file.name).read_bytes()).hexdigest() == file.sha256, file.name


def test_the_derived_files_come_from_their_originals(data):
    files = read_manifest()
    names = {file.sha256: file.name for file in files}
    derived = [file for file in files if "derived-" in file.name]
    assert derived
    for file in derived:
        original = (data / names[file.original_sha256]).read_bytes()
        assert convert(original, file.conversion) == (data / file.name).read_bytes(), file.name


@pytest.mark.parametrize("subfolder", ["formats", "gathers"])
def test_the_table_of_facts_matches_the_data_folder(data, subfolder):
    in_folder = json.loads((data / subfolder / "expected.json").read_text("utf-8"))
    public = {file.name for file in read_manifest()}
    for name, facts in read_expected()[subfolder].items():
        assert f"{subfolder}/{name}" in public
        assert in_folder[name].items() <= facts.items(), name


def test_which_folder_is_read(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    monkeypatch.delenv("LAGUERRE_GPU_TEST_DATA", raising=False)
    monkeypatch.setattr(folder, "FULL_FOLDER", tmp_path / "full")
    assert chosen_folder() == DOWNLOAD_FOLDER
    (tmp_path / "full").mkdir()
    assert chosen_folder() == tmp_path / "full"
    monkeypatch.setenv("LAGUERRE_GPU_TEST_DATA", "elsewhere")
    assert chosen_folder() == tmp_path / "elsewhere"


@pytest.mark.parametrize("ci", ["", "true"])
@pytest.mark.parametrize(
    ("root", "subfolder", "name", "outcome_in_ci"),
    [
        ("full", "formats", "small.sgy", FAIL),
        ("full", "geometry", "feet.sgy", FAIL),
        ("downloaded", "formats", "small.sgy", FAIL),
        ("downloaded", "geometry", "feet.sgy", SKIP),
    ],
)
def test_an_absent_file(tmp_path, monkeypatch, ci, root, subfolder, name, outcome_in_ci):
    monkeypatch.setenv("CI", ci)
    monkeypatch.setattr(folder, "FULL_FOLDER", tmp_path / "full")
    data = DataFolder(tmp_path / root)
    with pytest.raises((SKIP, FAIL), match=f"{subfolder}/{name} is not in") as joined:
        data / subfolder / name
    with pytest.raises((SKIP, FAIL), match=f"{name} is not in") as searched:
        data.rglob(name)
    assert joined.type is searched.type is (outcome_in_ci if ci else SKIP)
