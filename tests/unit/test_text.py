import subprocess

import pytest
from hypothesis import given
from hypothesis import strategies as st

from sshdfilter.templates import inert, render
from sshdfilter.text import FOREVER, decode, escape, parse_duration, show_duration


@given(st.binary())
def test_any_bytes_become_one_printable_line(data):
    shown = escape(decode(data))
    assert shown.isascii() and shown.isprintable()


@pytest.mark.parametrize(
    ("text", "seconds"),
    [("90", 90), ("10M", 600), ("1d 12h", 129600), ("3600*24*3", 259200), ("forever", FOREVER)],
)
def test_duration(text, seconds):
    assert parse_duration(text) == seconds


@pytest.mark.parametrize("text", ["", "0", "-5", "1.5h", "h", "3*", "2**9", "٣", "9" * 60, "3y"])
def test_what_is_no_duration(text):
    with pytest.raises(ValueError, match="a time"):
        parse_duration(text)


@pytest.mark.parametrize(
    ("seconds", "text"),
    [(0, "0s"), (59.6, "1m"), (5400, "1h30m"), (86401, "1d"), (432000, "5d"), (None, "forever")],
)
def test_shown_duration(seconds, text):
    assert show_duration(seconds) == text


def test_template_escapes_and_variables():
    template = r"mail -s \"$event\" a\@b; echo ${ip}x \$ip $ipx \\ $HOME"
    assert (
        render(template, ip="::1", event="why") == r'mail -s "why" a@b; echo ::1x $ip $ipx \ $HOME'
    )


@given(st.text(" \t\n'\"`$(){};&|<>\\*?~!#-./a\0é", min_size=1))
def test_a_name_is_the_same_one_word_however_the_template_quotes_it(name):
    template = r"""printf '%s\n' $user \"$user\" '$user'; sh -c \"echo $user\" """
    said = subprocess.check_output(["sh", "-c", render(template, user=name)], text=True)
    assert said.splitlines() == [inert(name)] * 4
    assert inert(name)[0] not in "-."
