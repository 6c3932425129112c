"""What a measure yields, and the tables made of it."""

from __future__ import annotations

from statistics import median
from typing import NamedTuple

FAIL2BAN, SSHGUARD, WRAPPER, FILE, US = "fail2ban", "SSHGuard", "wrapper", "file", "sshdfilter"
PEERS = (FAIL2BAN, SSHGUARD)


class Row(NamedTuple):
    """With a peer's samples it goes in the comparison, else in the table of our own figures."""

    title: str
    unit: str
    samples: dict[str, list[float]]  # by contender; US where both modes are one
    most: float | None = None  # the target: our median is at most this,
    times: float | None = None  # or this many times better
    than: str = SSHGUARD  # than this peer's
    busy: bool = False  # taken while the machine had other work
    bound: tuple[str, float] | None = None  # or no sample of this contender is above this

    @property
    def label(self):
        return f"{self.title}, {self.unit}".rstrip(", ") + " †" * self.busy

    @property
    def compared(self):
        return any(peer in self.samples for peer in PEERS)

    @property
    def ours(self):
        return [who for who in self.samples if who not in PEERS]

    @property
    def more_is_better(self):
        return self.unit.endswith("/s")

    def lead(self, who, peer):
        """How many times better `who` is, or None where one of the two figures is 0."""
        ours, theirs = median(self.samples[who]), median(self.samples[peer])
        if not (ours and theirs):
            return None
        return ours / theirs if self.more_is_better else theirs / ours

    @property
    def met(self):
        """None where there is no target, or no peer to hold it against."""
        if self.times is not None and self.than in self.samples:
            return all(self.lead(who, self.than) >= self.times for who in self.ours)
        if self.bound:
            return max(self.samples[self.bound[0]]) <= self.bound[1]
        if self.most is not None:
            return all(median(self.samples[who]) <= self.most for who in self.ours)
        return None

    def beaten(self, who, peer):
        ours, theirs = median(self.samples[who]), median(self.samples[peer])
        return theirs > ours if self.more_is_better else theirs < ours


def number(value):
    """Three significant digits."""
    rounded = float(f"{value:.3g}")
    return f"{rounded:,.0f}" if abs(rounded) >= 100 else f"{round(rounded, 4) + 0:g}"


def figure(samples):
    """The median and the spread: the range, less the lowest and the highest tenth."""
    ordered, tenth = sorted(samples), len(samples) // 10
    low, high = number(ordered[tenth]), number(ordered[-1 - tenth])
    return number(median(samples)) + (f" ({low} to {high})" if low != high else "")


def _target(row):
    if row.met is None:
        return ""
    if row.bound:
        goal = "{} never above {:g}".format(*row.bound)
    else:
        goal = f"{row.times:g}× {row.than}" if row.times else f"at most {row.most:g}"
    return f"{goal}: {'met' if row.met else '**missed**'}"


def _lead(row, peer):
    leads = [row.lead(who, peer) for who in row.ours]
    return " / ".join("–" if lead is None else f"{number(lead)}×" for lead in leads)


def _table(header, lines):
    if not lines:
        return ""
    widths = [max(map(len, column)) for column in zip(header, *lines)]
    ruled = [header, ["-" * width for width in widths], *lines]
    return "".join(f"| {' | '.join(map(str.ljust, line, widths))} |\n" for line in ruled)


def comparison(rows):
    header = ["", *PEERS, "As a wrapper", "From a file", *(f"Lead on {p}" for p in PEERS), "Target"]
    lines = []
    for row in (each for each in rows if each.compared):
        samples = {FILE: row.samples.get(US), **row.samples}
        columns = (*PEERS, WRAPPER, FILE)
        figures = [figure(samples[who]) if samples.get(who) else "–" for who in columns]
        leads = [_lead(row, peer) for peer in PEERS]
        lines.append([row.label, *figures, *leads, _target(row)])
    return _table(header, lines)


def losses(rows):
    """A list of the rows in which a peer's median is better than ours in either mode."""
    lines = []
    for row in (each for each in rows if each.compared):
        for peer in PEERS:
            if lost := [who for who in row.ours if row.beaten(who, peer)]:
                leads = [row.lead(who, peer) for who in lost]
                margin = f", by {number(1 / min(leads))}×" if all(leads) else ""
                lines.append(f"- {row.title}: {peer}{margin}.\n")
    return "".join(lines) or "No peer wins a row.\n"


def own_figures(rows):
    lines = []
    for row in (each for each in rows if not each.compared):
        parts = [
            figure(samples) + (f" {who}" if len(row.samples) > 1 else "")
            for who, samples in row.samples.items()
        ]
        lines.append([row.label, "; ".join(parts), _target(row)])
    return _table(["", "sshdfilter", "Target"], lines)
