"""The cache of keys, values and accepted segments."""

import os
import stat

from gkr_hnd.workers.home.shelf import Shelf

CLIENT, OTHER, TENTH = b"a" * 32, b"b" * 32, bytes(10**5)


def test_the_least_recently_used_go_first_whoever_they_belong_to(tmp_path):
    shelf = Shelf(tmp_path, megabytes=1)
    for index in range(7):
        shelf.put(CLIENT, "memories", str(index), TENTH)
        os.utime(next(tmp_path.rglob(str(index))), (index, index))
    assert shelf.get(CLIENT, "memories", "0") == TENTH
    for name in "xy":
        shelf.put(OTHER, "segments", name, TENTH)
    assert sorted(shelf.names(CLIENT, "memories")) == list("03456")
    shelf.put(OTHER, "segments", "too large to be worth all the rest", 6 * TENTH)
    assert sum(path.stat().st_size for path in tmp_path.rglob("*") if path.is_file()) == 7 * len(TENTH)


def test_no_client_finds_what_another_left_and_no_other_user_reads_it(tmp_path):
    (shelf := Shelf(tmp_path, megabytes=1)).put(CLIENT, "memories", "name", b"keys")
    assert [shelf.get(client, "memories", "name") for client in (CLIENT, OTHER)] == [b"keys", None]
    assert shelf.names(OTHER, "memories") == []
    assert stat.S_IMODE((tmp_path / "cache" / "clients").stat().st_mode) == 0o700


def test_a_cache_that_cannot_be_written_is_only_a_miss(tmp_path):
    (tmp_path / "cache").touch()
    (shelf := Shelf(tmp_path, megabytes=1)).put(CLIENT, "memories", "name", b"keys")
    assert shelf.get(CLIENT, "memories", "name") is None
