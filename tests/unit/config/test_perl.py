"""Perl's regular expressions, as translated. Real Perl confirms each expectation."""

import re
import subprocess
import sys

import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from sshdfilter.config import perl
from sshdfilter.core import regex_tree

# pattern, a text that it matches, a text that it does not
FORMS = [
    (r"^[[:alpha:]]+$", "Root", "r00t"),
    (r"^[[:digit:][:upper:]_]+$", "A_1", "a"),
    (r"^[[:^digit:]]$", "\xe9", "1"),
    (r"^[^[:^xdigit:]]$", "F", "g"),
    (r"^[[:punct:]]{4}$", "[`\\~", "[`a~"),
    (r"^[[:space:]][[:blank:]][[:cntrl:]][[:graph:]][[:print:]]$", "\n\t\x7f~ ", "\n\n\x7f~ "),
    (r"\Aroot\z", "root", "root\n"),
    (r"root\Z", "root\n", "roots"),
    (r"^(?<first>a|b)\k<first>$", "bb", "ab"),
    (r"^(?'x'a|b)\k{x}\g{x}$", "aaa", "aab"),
    (r"^(?P<x>a|b)(?P=x)$", "aa", "ba"),
    (r"^(a)(b|c)\g{-1}\g1\g{1}0$", "accaa0", "acbaa0"),
    (r"^\h\H\v\V$", "\ta\nb", "\na\nb"),
    (r"^[\h\V]$", " ", "\n"),
    (r"^a\Rb\N$", "a\r\nbc", "a\r\nb\n"),
    (r"^\e\cA\x{41}\x4\0\101\o{102}\N{U+43}$", "\x1b\x01A\x04\0ABC", "eAA"),
    (r"^\d\w$", "1a", "\u0661\xe9"),
    (r"a(?i)b|c", "C", "Ab"),
    (r"(a(?i)b)c", "aBc", "aBC"),
    (r"(?i)a(?-i:b)(?^:c)[d-f]", "AbcE", "AbCE"),
    (r"(?x) ^ a \  b + # why", "a bb", "abb"),
    (r"a(?#why)+$", "aa", "ab"),
    (r"(?m)^b$", "a\nb\nc", "ab"),
    (r"(?s)a.b", "a\nb", "ab"),
    (r"^a{x}{$", "a{x}{", "a"),
    (r"^a{,}$", "a{,}", "aa"),
    (r"^[]a-]+[\b][a[]$", "]-a\b[", "b\b["),
    (r"^[\w-.]+[a&&b~~|]$", "a-.&", "a,&"),
    (r"^\<\@\/\'\:$", "<@/':", "@"),
    (r"foo\Kbar", "foobar", "bar"),
    (r"(?<!a)b(?=c)\B", "bc", "abc"),
    (r"^*a", "ba", "b"),
]
NEWER_FORMS = [(r"^a++b|^c*+c", "aab", "cc"), (r"^(?>a|ab)c", "ac", "abc")]


def translated(pattern):
    return re.compile(regex_tree.source(perl.parse(pattern)), re.ASCII)


def ask_perl(cases):
    """Whether each pattern matches its text, under ASCII rules."""
    script = r"""
        while (<STDIN>) {
            my ($pattern, $text) = map { pack "H*", $_ } /^(\w*) (\w*)$/;
            utf8::decode($pattern); utf8::decode($text);
            print $text =~ /(?:)$pattern/aa ? 1 : 0;
        }"""
    fed = "".join(f"{pattern.encode().hex()} {text.encode().hex()}\n" for pattern, text in cases)
    done = subprocess.run(["perl", "-e", script], input=fed, text=True, capture_output=True)
    assert done.returncode == 0, done.stderr
    return [answer == "1" for answer in done.stdout]


@pytest.mark.filterwarnings("error")
@pytest.mark.parametrize(("pattern", "hit", "miss"), FORMS)
def test_form(pattern, hit, miss):
    assert translated(pattern).search(hit)
    assert not translated(pattern).search(miss)


@pytest.mark.parametrize(("pattern", "hit", "miss"), NEWER_FORMS)
def test_form_that_needs_a_newer_python(pattern, hit, miss):
    if sys.version_info < (3, 11):
        with pytest.raises(ValueError, match=r"Python 3\.11"):
            translated(pattern)
    else:
        assert translated(pattern).search(hit)
        assert not translated(pattern).search(miss)


def test_perl_agrees_with_the_table():
    cases = [(pattern, text) for pattern, *texts in FORMS + NEWER_FORMS for text in texts]
    assert ask_perl(cases) == [True, False] * (len(cases) // 2)


def test_quoting():
    assert translated(r"^\Qa.b(c)\d\E+$").search(r"a.b(c)\dd")
    assert not translated(r"^\Qa.b\E$").search("axb")
    assert translated(r"\Q[$").search("[$")
    assert translated(r"^\\Qa.$").search(r"\Qab")


def test_a_dollar_is_the_very_end():
    assert not translated("^root$").search("root\n")


@pytest.mark.parametrize(
    ("pattern", "why"),
    [
        (r"\p{Alpha}", r"\p cannot be translated"),
        (r"\G", r"\G cannot"),
        (r"\N{DASH}", r"\N cannot"),
        (r"\b{wb}", r"\b cannot"),
        (r"(?{ exit })", "(?{...) cannot"),
        (r"(a(?R))", "(?R...) cannot"),
        (r"(?|a)", "(?|...) cannot"),
        (r"(*FAIL)", "(*F...) cannot"),
        (r"[[:letter:]]", "no POSIX class"),
        (r"[z-a]", "backwards"),
        (r"a{3,1}", "backwards"),
        (r"a{99999999999999}", "more than 65534"),
        (r"\x{110000}", "no character"),
        (r"(a)\2", "no earlier group"),
        (r"*a", "nothing to repeat"),
        (r"a(?i){2}", "cannot be repeated"),
        (r"a**", "nothing to repeat"),
        ("a\\", "ends in a backslash"),
        ("(a", "never closed"),
        ("[a", "never closed"),
        ("a)", "never opened"),
        pytest.param("(" * 5000 + ")" * 5000, "nest more than 32", id="deep"),
        pytest.param(r"[\x00-\x{ffff}]" * 17, "beyond ASCII", id="vast"),
    ],
)
def test_what_cannot_be_translated(pattern, why):
    with pytest.raises(ValueError, match=re.escape(why)):
        perl.parse(pattern)


ATOMS = st.sampled_from(
    re.split(" ", r"a b A 1 \. . \d \W \h \n [ab] [^a] [[:lower:]] [[:^alpha:]b]")
)
MARKS = st.sampled_from(["^", r"\z", r"\Z", r"\b", r"\B", "(?i)", "(?s)", "(?m)", "(?-i)"])
REPEATS = st.sampled_from(["", "", "*", "+", "?", "*?", "{2}", "{1,2}"])


def _grown(inner):
    group = st.builds("({}{})".format, st.sampled_from(["", "?:", "?i:"]), inner)
    piece = st.builds(str.__add__, ATOMS | group, REPEATS) | MARKS
    return st.lists(st.lists(piece, max_size=4).map("".join), min_size=1, max_size=2).map("|".join)


PATTERNS = _grown(st.recursive(ATOMS, _grown, max_leaves=4))


@settings(max_examples=30)
@given(st.lists(PATTERNS, max_size=8), st.lists(st.text("abA1. \n", max_size=5), min_size=8))
def test_generated_patterns_match_as_in_perl(patterns, texts):
    cases = [(pattern, text) for pattern in patterns for text in texts]
    assert [bool(translated(pattern).search(text)) for pattern, text in cases] == ask_perl(cases)
