import errno

import pytest

from blocks.files.whole_file import replacing, write_text


def test_a_failure_leaves_the_old_file_and_names_it(tmp_path):
    path = tmp_path / "report.html"
    write_text(path, "old")
    with pytest.raises(OSError, match=r"report.html'$"), replacing(path) as file:
        file.write(b"half")
        raise OSError(errno.ENOSPC, "No space left on device")
    assert path.read_text() == "old" and list(tmp_path.iterdir()) == [path]


def test_a_link_is_followed_and_permissions_stay(tmp_path):
    (tmp_path / "real").touch(0o600)
    (tmp_path / "link").symlink_to("real")
    write_text(tmp_path / "link", "new")
    assert (tmp_path / "real").read_text() == "new" and (tmp_path / "real").stat().st_mode & 0o777 == 0o600
