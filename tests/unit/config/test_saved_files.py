"""However a rulebook was saved, it reads as the clean one does."""

import re

import pytest

from sshdfilter.config import parse

CLEAN = r"""# Ren\xe9's rules
SECTION OPTIONS
chain='DOOR'
sanitise='[^-a-z]'
firewalladd='iptables -A $chain -s $ip --dport 22 -j DROP'
firewalldel='iptables -D $chain -s $ip --dport 22 -j DROP'
mail="mail -s \"about $ip\" me\@example.org"
SECTION USERPOLICY
5,3d = DEFAULT # for all
2/90s,forever = '^ro[o-p]t$'
never = '^ren\xe9$'
SECTION IPPOLICY
-'^192\.0\.2\.[0-9]+$'
+198.51.100.0/24
SECTION EMAILPOLICY
-NOID
SECTION SSHDLOG
msg_invalid='\nWho is (.*) at ([0-9a-f:.]+) *$'
map_invalid='push @res,$1; push @res,$2;'
""".replace(r"\xe9", "\xe9")


def swapped(*pairs):
    text = CLEAN
    for old, new in pairs:
        assert old in text
        text = text.replace(old, new)
    return text


def meaning(data):
    config = parse(data)
    assert config.problems == []
    pairs = [pair._replace(pattern=pair.pattern.pattern) for pair in config.log_patterns]
    return config.options, config.user_lines, config.addresses, config.mail, pairs


SAVED = {
    **{
        encoding: CLEAN.encode(encoding)
        for encoding in ("utf-8-sig", "utf-16", "utf-16-le", "utf-16-be", "utf-32", "latin-1")
    },
    "utf-16 big-endian mark": ("\ufeff" + CLEAN).encode("utf-16-be"),
    "mixed encodings": CLEAN.encode("utf-8-sig").replace(b"Ren\xc3\xa9", b"Ren\xe9"),
    "joined files": swapped(("SECTION IP", "\ufeffSECTION IP")).encode(),
    "CR LF": swapped(("\n", "\r\n")).encode(),
    "CR": swapped(("\n", "\r")).encode(),
    "DOS end of file": CLEAN + "\x1a",
    "no final newline": CLEAN.rstrip(),
    "tabs": swapped((" = ", "\t=\t"), ("SECTION ", "SECTION\t"), ("\n", "\t\n\t")),
    "stray spaces": swapped(("=", "  =  "), ("5,3d", "5 , 3d"), ("\n-", "\n - "), ("2/", "2 / ")),
    "no spaces": swapped((" = ", "="), (" #", "#")),
    "no-break spaces": swapped((" ", "\xa0")).encode("latin-1"),
    "another case": swapped(
        ("SECTION OPTIONS", "section Options # here"),
        ("EMAILPOLICY", "emailpolicy"),
        ("DEFAULT", "default"),
        ("NOID", "NoId"),
        ("chain=", "Chain="),
        ("msg_", "MSG_"),
        ("3d", "3D"),
        ("never", "Never"),
        ("forever", "FOREVER"),
    ),
    "rendered manual": swapped(("'", "\u2019"), ("-", "\u2212"), ("^", "\u02c6")).encode(),
    "word processor": swapped(
        ("='", "=\u2018"),
        ("'\n", "\u2019\n"),
        ('="', "=\u201c"),
        ('"\n', "\u201d\n"),
        ("--", "\u2014"),
    ).encode("cp1252"),
}


@pytest.mark.parametrize("how", SAVED)
def test_saved(how):
    assert meaning(SAVED[how]) == meaning(CLEAN.encode())


def test_the_clean_one():
    users = parse(CLEAN.encode()).users
    assert users.rule("failed", "root")[2:4] == (2, 90)
    assert users.rule("failed", "ren\xe9").line == 11


@pytest.mark.samples
def test_the_examples_of_the_perl_manual_as_a_browser_shows_them(samples):
    page = (samples / "reference" / "sshdfilterrc-manual.txt").read_text()

    def paste(first, last):
        start = page.index(first)
        return page[start : page.index("\n", page.index(last, start))]

    sections = {
        "OPTIONS": paste('mail="', "@"),
        "USERPOLICY": paste("5,3d = DEFAULT", "= NOID"),
        "IPPOLICY": paste("\u2212'^192", "evil"),
        "MAILPOLICY": paste("\u2212'^peter", "NOID #"),
        "SSHDLOG": "\n".join(re.findall(r"(?m)^(?:msg|map)_.*", page)),
    }
    config = parse("".join(f"SECTION {name}\n{text}\n" for name, text in sections.items()).encode())
    assert config.problems == []
    assert config.options.mail.startswith("mail -s ")
    assert config.users.rule("failed", "root").chances == 2
    assert [line.exempt for line in config.addresses] == [False, True, True, True, False]
    assert (len(config.mail), len(config.log_patterns)) == (5, 5)
