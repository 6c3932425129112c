"""A followed file is never deaf, and never hears a line twice."""

import os
import shutil

import pytest

from sshdfilter.sources import followed, watcher
from sshdfilter.sources.lines import LONGEST_LINE
from tests.unit.sources.rig import Rig, line


@pytest.fixture(autouse=True, params=["inotify", "polling"])
def waking(request, monkeypatch):
    if request.param == "polling":
        monkeypatch.setattr(watcher, "libc", lambda: None)
        monkeypatch.setattr(watcher, "_POLL", 0.002)
    return request.param


@pytest.fixture
def log(tmp_path):
    path = tmp_path / "auth.log"
    path.write_bytes(b"".join(line(f"old {n}") for n in range(50)))
    return path


def append(path, data):
    with open(path, "ab") as file:
        file.write(data)


def test_lines_from_before_the_start_are_not_news(log):
    with Rig(log) as rig:
        append(log, b"Dec 21 07:00:00 host cron[7]: not ours\n" + line("new"))
        assert rig.through("new") == ["new"]
        assert rig.sources.faults() == []


def test_the_rest_of_a_line_begun_before_the_start_is_no_line(log):
    append(log, b"Dec 21 07:00:00 host sshd[1]: Invalid user ")
    with Rig(log) as rig:
        append(log, line("the client's words") + line("new"))
        assert rig.through("new") == ["new"]


def test_a_line_waits_for_its_end(log):
    with Rig(log) as rig:
        append(log, line("first") + line("from 192.0.2.77")[:-2])
        assert rig.through("first") == ["first"]
        append(log, b"7\n")
        assert rig.through("from 192.0.2.77") == ["first", "from 192.0.2.77"]


def test_a_renamed_file_is_read_on_beside_its_successor(log):
    with Rig(log) as rig:
        append(log, line("unread"))
        rotated = log.rename(f"{log}.1")
        append(log, line("successor"))
        rig.through("successor")
        append(rotated, line("straggler"))
        assert rig.through("straggler") == ["unread", "successor", "straggler"]


def test_rotated_files_are_let_go(log, monkeypatch):
    monkeypatch.setattr(followed, "_LINGER", 0.01)
    with Rig(log) as rig:
        held = len(os.listdir("/proc/self/fd"))
        for number in range(6):
            log.unlink()
            append(log, line(f"day {number}"))
            rig.through(f"day {number}")
        rig.until(lambda: len(os.listdir("/proc/self/fd")) == held)


@pytest.mark.parametrize("count", [1, 200], ids=["shorter", "already longer"])
def test_a_truncated_file_is_read_from_its_start(log, count):
    texts = [f"new {n}" for n in range(count)]
    with Rig(log) as rig:
        log.write_bytes(b"".join(map(line, texts)))
        assert rig.through(texts[-1]) == texts


def test_a_writer_that_keeps_its_place_after_a_truncation(log):
    with Rig(log) as rig, open(log, "r+b", buffering=0) as writer:
        writer.seek(0, os.SEEK_END)
        writer.truncate(0)
        writer.write(line("after the hole"))
        assert rig.through("after the hole") == ["after the hole"]


def test_a_copy_put_in_its_place_is_not_heard_again(log):
    with Rig(log) as rig:
        os.rename(shutil.copyfile(log, f"{log}.edited"), log)
        rig.sources.faults()
        rig.turn()
        append(log, line("new"))
        assert rig.through("new") == ["new"]


def test_an_old_file_moved_into_place_is_not_news(log):
    os.utime(log, (1e9, 1e9))
    later = log.with_name("later.log")
    with Rig(later) as rig:
        log.rename(later)
        assert rig.sources.faults() == []
        append(later, line("new"))
        assert rig.through("new") == ["new"]


def test_a_missing_file_is_a_fault_until_it_comes(tmp_path):
    path = tmp_path / "not" / "yet" / "auth.log"
    with Rig(path) as rig:
        (fault,) = rig.sources.faults()
        assert f"logsource {path}: no such file" in fault and "journal" in fault
        path.parent.mkdir(parents=True)
        append(path, line("first"))
        assert rig.through("first") == ["first"]
        assert rig.sources.faults() == []


def test_a_link_is_followed_to_its_new_target(log, tmp_path):
    link, fresh = tmp_path / "current", tmp_path / "elsewhere" / "today"
    link.symlink_to(log)
    fresh.parent.mkdir()
    with Rig(link) as rig:
        append(fresh, line("today"))
        link.unlink()
        link.symlink_to(fresh)
        assert rig.through("today") == ["today"]


def test_a_folder_is_a_fault(tmp_path):
    with Rig(tmp_path) as rig:
        assert rig.sources.faults() == [f"logsource {tmp_path}: neither a file nor a FIFO"]


def test_a_line_past_the_limit_is_skipped_and_counted(log):
    with Rig(log) as rig:
        append(log, line("x" * 5 * LONGEST_LINE) + line("next"))
        assert rig.through("next") == ["next"]
        assert rig.sources.skipped == 1


def test_lines_without_a_tag_are_read_with_one_warning(log):
    with Rig(log) as rig:
        for text in ("one", "two"):
            append(log, f"{text}\n".encode())
            rig.through(text)
        (warning,) = rig.log
        assert "a client can forge them" in warning


def test_only_a_system_without_inotify_polls(log, waking):
    with Rig(log) as rig:
        append(log, line("new"))
        rig.through("new")
        assert any(timer.callback for timer in rig.loop._timers) == (waking == "polling")
