import pytest

from sshdfilter.errors import UsageFault
from sshdfilter.wrapper.command_line import parse, take_words


def test_options_about_detaching_and_logging_are_ours_and_the_rest_sshds():
    invocation = parse(["-4Dep22", "-E", "/log", "-o", "-D", "-q"], dropbear=False)
    assert invocation == (["-4", "-p", "22", "-o", "-D"], True, True, "/log", False, False)


def test_dropbear_has_other_letters():
    invocation = parse(["-FE", "-p", "22", "-t"], dropbear=True)
    assert invocation == (["-p", "22", "-t"], True, True, None, False, False)


@pytest.mark.parametrize("flag", ["-T", "-G", "-V", "-i", "-ddd"])
def test_an_sshd_that_is_no_listener_runs_alone(flag):
    assert parse([flag], dropbear=False).alone


def test_our_words_stand_anywhere():
    words = ["-D", "logpid=7", "--config", "a", "-oX=1", "--config=b"]
    assert take_words(words) == ({"logpid": ["7"], "config": ["a", "b"]}, ["-D", "-oX=1"])


@pytest.mark.parametrize("words", [["-D", "status"], ["--verbose"], ["-f"], ["-h"]])
def test_wrong_usage_points_to_the_help(words):
    with pytest.raises(UsageFault, match="--help"):
        parse(words, dropbear=False)
