import csv
import io
import os

import pandas as pd
import pytest

from data.small_tables import saved
from panelweave.core.errors import PanelweaveError
from panelweave.data.writing import csv_text, write_atomically


def test_folders_are_made_and_no_draft_is_left(tmp_path):
    write_atomically(path := tmp_path / "a" / "b" / "out.txt", "é\n")
    assert path.read_bytes() == "é\n".encode()
    assert list(path.parent.iterdir()) == [path]


def test_a_failed_write_keeps_the_old_file(tmp_path, monkeypatch):
    def full(_):
        raise OSError(28, "No space left on device")

    path = saved(tmp_path, "old")
    monkeypatch.setattr(os, "fsync", full)
    with pytest.raises(PanelweaveError, match="No space"):
        write_atomically(path, "new")
    assert path.read_text() == "old"
    assert list(tmp_path.iterdir()) == [path]


@pytest.mark.parametrize("name", ["data.csv", "soft", "hard", "new/../data.csv"])
def test_an_input_is_never_overwritten(tmp_path, name):
    path = saved(tmp_path, "data")
    (tmp_path / "soft").symlink_to(path)
    (tmp_path / "hard").hardlink_to(path)
    with pytest.raises(PanelweaveError, match="overwrite the input"):
        write_atomically(tmp_path / name, "result", [None, "-", path])
    assert path.read_text() == "data"


def test_formulas_stay_text_and_numbers_stay_numbers():
    labels = ["=1+1", "+A1", "-A1", "@x", " =1", -3, "-15.6", "a\r=1", None]
    text = csv_text(pd.DataFrame({"=label": pd.Series(labels, dtype=object), "value": -0.1 - 0.2}))
    first, second = zip(*csv.reader(io.StringIO(text, newline="")), strict=True)
    assert first == ("'=label", "'=1+1", "'+A1", "'-A1", "'@x", "' =1", "-3", "-15.6", "a\r=1", "")
    assert float(second[1]) == -0.1 - 0.2
    assert "\r\n" not in text


@pytest.mark.skipif(not hasattr(os, "chown"), reason="files have no group here")
def test_a_replaced_file_keeps_its_group_and_mode(tmp_path):
    path = saved(tmp_path, "old")
    groups = set(os.getgroups() if os.geteuid() else [1, 2]) - {path.stat().st_gid}
    if not groups:
        pytest.skip("this user has one group")
    os.chown(path, -1, min(groups))
    path.chmod(0o640)
    write_atomically(path, "new")
    assert (path.stat().st_gid, path.stat().st_mode & 0o777) == (min(groups), 0o640)
