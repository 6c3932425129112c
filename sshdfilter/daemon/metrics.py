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


def render(status: Mapping[str, Any]) -> str:
    lines: list[str] = []

    def add(name: str, about: str, samples: Mapping[str, float]) -> None:
        """Each key is a sample's further labels. The chain keeps two daemons' series apart."""
        name, chain = f"sshdfilter_{name}", json.dumps(status["chain"])
        lines.append(f"# HELP {name} {about}")
        lines.append(f"# TYPE {name} {'counter' if name.endswith('_total') else 'gauge'}")
        lines.extend(f"{name}{{chain={chain}{more}}} {n:.0f}" for more, n in samples.items())

    for field, (name, about) in _PLAIN.items():
        add(name, about, {"": status[field]})
    # A series that appears only with its first event would hide that event from rate().
    kinds = (FAILED, INVALID, NOID, NOAUTH, ACCEPTED)
    events = {f',kind="{kind}"': status["events"].get(kind, 0) for kind in kinds}
    add("events_total", "Attempts, by kind of event.", events)
    add("warnings", "Warnings that `sshdfilter status` shows.", {"": len(status["warnings"])})
    now, age = time.time(), status["last_record_age"]
    last = 0 if age is None else now - age
    add("last_record_timestamp_seconds", "When the last record was read, or 0.", {"": last})
    # A daemon that is killed leaves its last `ok 1` behind.
    add("written_timestamp_seconds", "When this file was written.", {"": now})
    add("build_info", "The version.", {f',version="{status["version"]}"': 1})
    return "\n".join([*lines, ""])
