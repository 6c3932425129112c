"""What the stored history shows of logins, and of the guesses that led up to them."""

from __future__ import annotations

from collections import Counter
from typing import NamedTuple

from sshdfilter.core.events import ACCEPTED, FAILED, INVALID
from sshdfilter.core.login_methods import KEY, PASSWORD
from sshdfilter.state.history import Entry

# More failures than a slip explains: from an address with no login on record, and from one with.
MANY_FROM_STRANGER = 5
MANY_FROM_KNOWN = 10


class Suspect(NamedTuple):
    login: Entry
    failures: int
    first_from_there: bool


class Logins:
    """Takes the whole history, oldest first. Suspects and guesses count only from `since` on."""

    def __init__(self, since: float = 0) -> None:
        self.oldest: float | None = None
        self.last_by_key: Entry | None = None
        self.last_without_key: Entry | None = None
        self.by_password: set[str] = set()  # the accounts
        self.suspects: list[Suspect] = []
        self.guesses = 0
        self._since = since
        self._known: set[str] = set()
        # By address while it has no login, and then by address and account.
        self._failures: Counter[tuple[str, str | None]] = Counter()
        self._guesses: Counter[tuple[str, str]] = Counter()

    def add(self, entry: Entry) -> None:
        if self.oldest is None:
            self.oldest = entry.time
        run = (entry.address, entry.user if entry.address in self._known else None)
        if entry.kind == ACCEPTED:
            self._logged_in(entry, self._failures.pop(run, 0))
        elif entry.kind in (FAILED, INVALID):
            self._failures[run] += entry.attempts
            if entry.time >= self._since:
                self.guesses += entry.attempts
                if entry.kind == FAILED and entry.user:
                    self._guesses[entry.address, entry.user] += entry.attempts

    def _logged_in(self, login: Entry, failures: int) -> None:
        first = login.address not in self._known
        self._known.add(login.address)
        if login.rule == KEY:
            self.last_by_key = login
            return
        self.last_without_key = login
        if login.rule == PASSWORD and login.user:
            self.by_password.add(login.user)
        many = MANY_FROM_STRANGER if first else MANY_FROM_KNOWN
        if failures >= many and login.time >= self._since:
            self.suspects.append(Suspect(login, failures, first))

    def guesses_by_account(self, strangers_only: bool) -> Counter[str]:
        counts: Counter[str] = Counter()
        for (address, user), count in self._guesses.items():
            if not (strangers_only and address in self._known):
                counts[user] += count
        return counts
