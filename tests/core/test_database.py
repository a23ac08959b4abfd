import pytest

from airobe_core.daemon import sole_use
from airobe_core.database import Database
from airobe_core.errors import InputError, RunError
from airobe_core.messages import Status
from support.disks import full_disk


def test_a_damaged_file_is_set_aside_and_reported(tmp_path):
    path = tmp_path / "state.sqlite"
    path.write_bytes(b"not a database" * 100)
    database = Database(path)
    assert database.put("key", b"value") and database.get("key") == b"value"
    (aside,) = tmp_path.glob("*.damaged-*")
    assert aside.read_bytes().startswith(b"not a database") and aside.name in database.warnings[0]


def test_a_damaged_document_is_set_aside_and_reported(tmp_path):
    database = Database(tmp_path / "state.sqlite")
    database.put("status", b"{half")
    assert database.load("status", Status) is None
    assert database.get("damaged/status") == b"{half" and "status was damaged" in database.warnings[0]


def test_a_full_disk_fails_the_write_and_nothing_else(tmp_path):
    database = Database(tmp_path / "state.sqlite")
    database.put("old", b"1")
    with full_disk():
        assert not database.put("new", b"2")
        assert database.get("old") == b"1" and "free some disk space" in database.warnings[0]
    assert database.put("new", b"2") and not database.warnings


def test_state_from_a_newer_release_is_left_untouched(tmp_path):
    newer = Database(tmp_path / "state.sqlite", version=2)
    newer.put("key", b"value")
    newer.close()
    with pytest.raises(InputError, match="newer airobe"):
        Database(tmp_path / "state.sqlite", version=1)
    assert Database(tmp_path / "state.sqlite", version=2).get("key") == b"value"


def test_two_processes_cannot_share_a_state_folder(tmp_path):
    with sole_use(tmp_path), pytest.raises(RunError, match="in use"), sole_use(tmp_path):
        pass
