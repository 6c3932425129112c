"""Which of the journal's entries are believed."""

import pytest

from sshdfilter.core.events import Record
from sshdfilter.sources.journal import parse_entry, record_of

ROOTS = {"_UID": "0", "_PID": "7", "SYSLOG_PID": "8", "_TRANSPORT": "syslog", "MESSAGE": "said"}
DROPBEAR = {"_TRANSPORT": "stdout", "SYSLOG_IDENTIFIER": "dropbear"}


@pytest.mark.parametrize(
    ("fields", "record"),
    [
        ({}, Record("said", 7)),
        ({"_PID": None}, Record("said", 8)),
        ({"MESSAGE": [122, 255]}, Record(r"z\xff", 7)),
        ({**DROPBEAR, "MESSAGE": "[9] Dec 21 07:00:00 said"}, Record("said", 9)),
        ({"_UID": "1000"}, None),
        ({"_UID": None}, None),
        ({"_TRANSPORT": "stdout"}, None),
        ({"_TRANSPORT": "stdout", "MESSAGE": "[9] Dec 21 07:00:00 said"}, None),
        (DROPBEAR, None),
        ({"MESSAGE": None}, None),
        ({"MESSAGE": ["one", "two"]}, None),
    ],
)
def test_record_of(fields, record):
    assert record_of({**ROOTS, **fields}) == record


@pytest.mark.parametrize("text", ["", "-- No entries --", "[]", "{}", '{"__CURSOR": 1}'])
def test_what_is_no_entry(text):
    assert parse_entry(text) is None
