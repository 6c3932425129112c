"""The daemon's status in Prometheus's text format. No label ever holds a client's text."""

from __future__ import annotations

import json
import time
from collections.abc import Mapping
from typing import Any

from sshdfilter.core.events import ACCEPTED, FAILED, INVALID, NOAUTH, NOID

# The status's field: the metric and its help. Counters are the names that end in _total.
_PLAIN = {
    "ok": ("ok", "1 while protection is working."),
    "blocks": ("blocked", "Addresses and networks that are blocked now."),
    "blocks_made": ("blocks_total", "Blocks made."),
    "records": ("records_total", "Log records read."),
    "unrecognised": ("unrecognised_total", "Log records that no pattern knows."),
    "skipped": ("skipped_total", "Log lines skipped."),
    "evicted": ("evicted_total", "Entries dropped from a full table."),
    "log_dropped": ("log_dropped_total", "Log messages that were dropped."),
    "sshd_restarts": ("sshd_restarts_total", "Times that sshd had to be started again."),
    "errors": ("errors_total", "Internal errors."),
}


def _labels(status: Mapping[str, Any]) -> str:
    """The chain keeps two daemons' series apart. SSH's have no `service`."""
    service = f',service="{status["name"]}"' if "name" in status else ""
    return f"chain={json.dumps(status['chain'])}{service}"


def render(status: Mapping[str, Any]) -> str:
    lines: list[str] = []
    own = _labels(status)
    parts = {_labels(each): each for each in (status, *status["services"])}

    def add(name: str, about: str, samples: Mapping[str, float]) -> None:
        """Each key is a sample's labels."""
        name = f"sshdfilter_{name}"
        lines.append(f"# HELP {name} {about}")
        lines.append(f"# TYPE {name} {'counter' if name.endswith('_total') else 'gauge'}")
        lines.extend(f"{name}{{{labels}}} {n:.0f}" for labels, n in samples.items())

    for field, (name, about) in _PLAIN.items():
        add(name, about, {labels: each[field] for labels, each in parts.items() if field in each})
    # A series that appears only with its first event would hide that event from rate().
    events = {
        f'{labels},kind="{kind}"': each["events"].get(kind, 0)
        for labels, each in parts.items()
        for kind in (FAILED, INVALID, NOID, NOAUTH, ACCEPTED)
    }
    add("events_total", "Attempts, by kind of event.", events)
    add("warnings", "Warnings that `sshdfilter status` shows.", {own: len(status["warnings"])})
    now = time.time()
    ages = {labels: each["last_record_age"] for labels, each in parts.items()}
    lasts = {labels: 0 if age is None else now - age for labels, age in ages.items()}
    add("last_record_timestamp_seconds", "When the last record was read, or 0.", lasts)
    # A daemon that is killed leaves its last `ok 1` behind.
    add("written_timestamp_seconds", "When this file was written.", {own: now})
    add("build_info", "The version.", {f'{own},version="{status["version"]}"': 1})
    return "\n".join([*lines, ""])
