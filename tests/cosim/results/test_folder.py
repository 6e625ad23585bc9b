import os

import pytest

import cosim
from cosim.errors import RunFolderError
from cosim.files import write_json
from cosim.results.folder import SUMMARY, claimed, locked


@pytest.mark.parametrize("closed", [True, False])
def test_overwriting_removes_only_the_earlier_runs_files(tmp_path, closed):
    with claimed(tmp_path, overwrite=False):
        for name in ("logs/grid.log", "logs/mine.log", "notes.txt", "steps.parquet"):
            (tmp_path / name).touch()
        if closed:
            write_json(tmp_path / SUMMARY, {"format_version": 1})
    with pytest.raises(RunFolderError, match="--overwrite"), claimed(tmp_path, overwrite=False):
        pass
    with claimed(tmp_path, overwrite=True):
        assert {path.name for path in tmp_path.rglob("*.*")} == {"mine.log", "notes.txt", SUMMARY}


@pytest.mark.parametrize("name", ["scenario.yaml", SUMMARY])
def test_a_users_own_file_is_never_replaced(tmp_path, name):
    (tmp_path / name).write_text("{}")
    with pytest.raises(RunFolderError), claimed(tmp_path, overwrite=True):
        pass
    assert (tmp_path / name).read_text() == "{}"


@pytest.mark.skipif(os.name != "posix", reason="folders are locked with flock")
def test_a_folder_has_one_writer_at_a_time(tmp_path):
    with claimed(tmp_path, overwrite=False), pytest.raises(RunFolderError, match="still going"), locked(tmp_path):
        pass
    with locked(tmp_path):
        pass


def test_a_run_that_was_killed_as_it_made_its_folder_says_so_and_can_be_replaced(tmp_path):
    with claimed(tmp_path, overwrite=False):
        pass
    for command in (cosim.resume, cosim.load):
        with pytest.raises(cosim.RunFolderError, match="killed as it made its folder"):
            command(tmp_path)
    with claimed(tmp_path, overwrite=True):
        pass
