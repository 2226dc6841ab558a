import os
import stat

import pytest

from pymc_microcluster._runtime._atomic import check_writable, replacing


def write(path, content=b"new"):
    with replacing(path) as file:
        file.write(content)


@pytest.mark.parametrize("error", [OSError, KeyboardInterrupt])
def test_a_write_that_stops_leaves_the_old_file_and_no_other(tmp_path, error):
    write(tmp_path / "file", b"old")
    with pytest.raises(error), replacing(tmp_path / "file") as file:
        file.write(b"new")
        raise error
    assert [path.read_bytes() for path in tmp_path.iterdir()] == [b"old"]


def test_a_write_removes_abandoned_partial_files_and_no_others(tmp_path):
    (tmp_path / "file.0123abcd.microcluster-partial").touch()
    (tmp_path / "file.0123abcd.tmp").touch()
    with replacing(tmp_path / "file") as slow:
        write(tmp_path / "file")
        slow.write(b"last")
    assert sorted(os.listdir(tmp_path)) == ["file", "file.0123abcd.tmp"]
    assert (tmp_path / "file").read_bytes() == b"last"


def test_links_permissions_and_long_names_are_kept(tmp_path):
    real, link = tmp_path / ("é" * 127), tmp_path / "link"
    real.touch(0o600)
    link.symlink_to(real)
    write(link)
    assert link.is_symlink() and real.read_bytes() == b"new"
    assert stat.S_IMODE(real.stat().st_mode) == 0o600


def test_a_pipe_is_not_replaced(tmp_path):
    os.mkfifo(tmp_path / "pipe")
    with pytest.raises(ValueError, match="It cannot be written: it is not a regular file"):
        check_writable(tmp_path / "pipe", "It")


def test_a_folder_that_denies_writing_is_tried_once(tmp_path, monkeypatch):
    attempts = []

    def deny(*arguments):
        attempts.append(arguments)
        assert len(attempts) == 1
        raise PermissionError(13, "Permission denied")

    with monkeypatch.context() as patch, pytest.raises(ValueError, match="Permission denied"):
        patch.setattr(os, "open", deny)
        check_writable(tmp_path / "file", "It")


def test_a_locked_file_is_kept_and_the_new_one_goes_beside_it(tmp_path, monkeypatch):
    def replace_unless_open(source, target, replace=os.replace):
        if target.name == "out.csv":
            raise PermissionError(13, "Access is denied")
        replace(source, target)

    for name in "out.csv", "out_2.csv":
        write(tmp_path / name, b"old")
    monkeypatch.setattr(os, "replace", replace_unless_open)
    with pytest.warns(UserWarning, match=r"out\.csv cannot be replaced.*out_3\.csv"):
        write(tmp_path / "out.csv")
    with pytest.raises(PermissionError, match=r"out\.csv'"):
        with replacing(tmp_path / "out.csv", or_beside=False):
            pass
    assert [x.read_bytes() for x in sorted(tmp_path.iterdir())] == [b"old", b"old", b"new"]
