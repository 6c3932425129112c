"""What `connect` finds new in a log: every whole line, once."""

import json
import shutil

import pytest
from hypothesis import example, given, settings
from hypothesis import strategies as st

from sshdfilter.connect import log_reader
from tests.unit.sources.rig import line, options


class Log:
    def __init__(self, path):
        self.path, self.place = path, None
        self.add(*(f"old {n}" for n in range(50)))
        assert self.new() == []

    def write(self, data, suffix=""):
        with open(f"{self.path}{suffix}", "ab") as file:
            file.write(data)

    def add(self, *texts, suffix=""):
        self.write(b"".join(map(line, texts)), suffix)

    def new(self):
        records, place, self.cut = log_reader.read(str(self.path), "sshd", self.place)
        self.place = json.loads(json.dumps(place))
        return [record.text for record in records for _ in range(record.repeat)]


@pytest.fixture
def log(tmp_path):
    return Log(tmp_path / "auth.log")


def test_a_line_is_new_once_it_is_whole(log):
    log.write(line("one") + line("two")[:-2])
    assert log.new() == ["one"]
    log.write(b"o\n")
    assert (log.new(), log.new()) == (["two"], [])


def test_a_repeat_refers_to_the_line_that_the_last_call_read(log):
    log.write(b"Dec 21 07:00:00 host last message repeated 2 times\n")
    assert log.new() == ["old 49"] * 2


@pytest.mark.parametrize("rotate", [shutil.move, shutil.copy], ids=["rename", "copytruncate"])
def test_a_rotation_loses_nothing(log, rotate):
    log.add("before")
    rotate(log.path, f"{log.path}.1")
    log.path.write_bytes(line("after"))
    assert (log.new(), log.new()) == (["before", "after"], [])


def test_a_rotated_file_is_read_until_its_successor_is_written(log):
    log.path.rename(f"{log.path}.1")
    assert log.new() == []
    log.path.touch()
    assert log.new() == []
    log.add("straggler", suffix=".1")
    log.add("successor")
    assert (log.new(), log.new()) == (["straggler", "successor"], [])


def test_a_truncated_file_is_new_from_its_start(log):
    texts = [f"new {n}" for n in range(200)]
    log.path.write_bytes(b"".join(map(line, texts)))
    assert log.new() == texts


@settings(max_examples=40)
@given(st.lists(st.tuples(st.integers(0, 3000), st.sampled_from([None, "rename", "truncate"]))))
@example([(0, "rename"), (0, None), (3000, None)])
def test_however_the_log_grows_between_calls_each_line_is_new_once(tmp_path_factory, steps):
    log = Log(tmp_path_factory.mktemp("log") / "auth.log")
    unwritten = b"".join(line(f"new {number}") for number in range(1000))
    written, found = b"", []
    for size, rotation in steps[:8]:
        size = unwritten.index(b"\n", size) + 1 if rotation else size
        piece, unwritten = unwritten[:size], unwritten[size:]
        log.write(piece)
        written += piece
        if rotation == "rename":
            log.path.rename(f"{log.path}.1")
            log.path.touch()
        found += log.new()
        if rotation == "truncate":
            log.path.write_bytes(b"")
            found += log.new()
    assert found == [f"new {number}" for number in range(written.count(b"\n"))]


def test_of_too_much_the_newest_whole_lines_are_read(log, monkeypatch):
    monkeypatch.setattr(log_reader, "MOST_BYTES", 2 * len(line("1")) + 5)
    log.add("1", "2", "3", "4")
    assert log.new() == ["3", "4"] and log.cut


def test_the_log_is_the_first_source_that_can_be_read_later(log):
    named = ["STDIN", "-", "/dev/null", log.path, "journal"]
    assert log_reader.log_of(options(logsource=named)) == str(log.path)
