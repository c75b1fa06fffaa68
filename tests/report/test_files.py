import csv
import io
import os

import numpy as np
import pytest

from rdcont.errors import DataError
from rdcont.report.exports import write_atomically
from rdcont.report.markup import rows_to_csv


def test_a_failed_write_keeps_the_old_file(tmp_path, monkeypatch):
    def full_disk(descriptor):
        raise OSError(28, "No space left on device")

    path = tmp_path / "table.tex"
    write_atomically(path, "old é")
    monkeypatch.setattr(os, "fsync", full_disk)
    with pytest.raises(DataError, match="No space left"):
        write_atomically(path, b"new")
    assert path.read_bytes() == "old é".encode()
    assert list(tmp_path.iterdir()) == [path]


@pytest.mark.skipif(os.name != "posix", reason="needs links and permissions")
def test_links_and_permissions_are_kept(tmp_path):
    path, link = tmp_path / "table.tex", tmp_path / "link.tex"
    path.write_text("old")
    path.chmod(0o640)
    link.symlink_to(path)
    write_atomically(link, "new")
    assert link.is_symlink()
    assert (path.read_text(), path.stat().st_mode & 0o777) == ("new", 0o640)


def test_a_read_only_file_is_kept(tmp_path):
    path = tmp_path / "table.tex"
    path.write_text("old")
    path.chmod(0o444)
    with pytest.raises(DataError, match="read-only"):
        write_atomically(path, "new")
    assert path.read_text() == "old"


def test_an_impossible_path_is_explained(tmp_path):
    with pytest.raises(DataError, match="does not exist"):
        write_atomically(tmp_path / "absent" / "table.tex", "")
    with pytest.raises(DataError, match="Cannot write"):
        write_atomically(tmp_path, "")


def test_csv_keeps_full_precision_and_disarms_formulas():
    rows = [["term", "+y"], ["=1+1", np.float64(-1 / 3)], ['a,"b"', 1e-300], ["-x", None]]
    assert list(csv.reader(io.StringIO(rows_to_csv(rows)))) == [
        ["term", "'+y"],
        ["'=1+1", repr(-1 / 3)],
        ['a,"b"', "1e-300"],
        ["'-x", ""],
    ]


@pytest.mark.skipif(os.name != "posix", reason="needs /dev/stdout")
def test_a_redirected_stream_is_added_to_and_not_replaced(capfd, tmp_path):
    os.write(1, b"before ")
    write_atomically("/dev/stdout", "table")
    assert capfd.readouterr().out == "before table"
    with open(tmp_path / "log", "wb", buffering=0) as log:
        log.write(b"before ")
        write_atomically(f"/dev/fd/{log.fileno()}", "table")
        log.write(b" after")
    assert (tmp_path / "log").read_text() == "before table after"
