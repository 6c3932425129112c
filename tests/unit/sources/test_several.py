"""Several sources at once: a message seen twice counts once, and two alike count twice."""

import os

from hypothesis import given
from hypothesis import strategies as st

from sshdfilter.core.events import Record
from sshdfilter.sources.duplicates import Duplicates
from tests.unit.sources.rig import Rig, line


def counted(arrivals, sources=2):
    duplicates = Duplicates(sources)
    return [duplicates.news(source, record, 1000) for source, record in arrivals]


@given(
    st.lists(st.builds(Record, st.sampled_from("ab"), st.integers(1, 2), st.just(1)), max_size=8),
    st.booleans(),
    st.randoms(),
)
def test_any_interleaving_counts_each_message_once(messages, one_lacks_pids, random):
    bare = [each._replace(pid=None) for each in messages]
    queues = [list(messages), list(messages), bare if one_lacks_pids else list(messages)]
    turns = [0, 1, 2] * len(messages)
    random.shuffle(turns)
    assert sum(counted([(turn, queues[turn].pop(0)) for turn in turns], 3)) == len(messages)


def test_a_folded_repeat_meets_its_single_copies():
    once, folded = Record("a", 1), Record("a", 1, 2)
    assert counted([(0, once), (0, once), (1, once), (1, folded), (0, once)]) == [1, 1, 0, 1, 0]


def test_the_same_words_from_two_processes_are_two_messages():
    assert counted([(0, Record("a", 1)), (1, Record("a", 2))]) == [1, 1]


def test_a_message_is_forgotten_in_the_end():
    duplicates = Duplicates(2)
    assert [duplicates.news(n, Record("a", 1), 1000 + n * 3600) for n in (0, 1)] == [1, 1]


def test_the_wrappers_records_are_not_counted_again_when_syslog_returns_them(tmp_path):
    (path := tmp_path / "auth.log").touch()
    with Rig("STDIN", path) as rig:
        rig.sources.from_sshd(Record("Invalid user a\r\nb", 100))
        echoes = line(r"Invalid user a\r\nb") + line("under our pid", os.getpid())
        path.write_bytes(echoes + line("another sshd's", 200))
        assert rig.through("another sshd's") == ["Invalid user a\r\nb", "another sshd's"]


def test_one_missing_source_does_not_silence_the_other(tmp_path):
    (path := tmp_path / "auth.log").touch()
    with Rig(tmp_path / "missing", path) as rig:
        path.write_bytes(line("heard"))
        assert rig.through("heard") == ["heard"]
        assert len(rig.sources.faults()) == 1
