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
