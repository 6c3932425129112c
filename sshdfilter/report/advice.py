"""What to do about what the history and sshd's settings show. Each finding states its evidence."""

from __future__ import annotations

from collections.abc import Iterator
from fnmatch import fnmatchcase
from typing import NamedTuple

from sshdfilter.report.logins import Logins
from sshdfilter.report.timeline import DAY
from sshdfilter.text import escape, show_time
from sshdfilter.wrapper.settings import Settings

_MONTH = 30 * DAY
_MOST_OF_A_KIND = 5
_MANY_GUESSES = 10
_PASSWORD_SETTINGS = (
    "passwordauthentication",
    "kbdinteractiveauthentication",
    "challengeresponseauthentication",
)


class Advice(NamedTuple):
    kind: str
    finding: str  # safe to show, as is `action`
    action: str


def _name(user: str | None) -> str:
    return f"'{escape((user or '')[:64])}'"


def after_failures(logins: Logins, flags: str) -> Iterator[Advice]:
    """`flags` lead `explain` to the same service and rulebook."""
    # A first login is the likelier break-in, so an owner's later slips never push it out.
    suspects = sorted(logins.suspects, key=lambda x: (not x.first_from_there, -x.login.time))
    for login, failures, first in suspects[:_MOST_OF_A_KIND]:
        yield Advice(
            "login_after_failures",
            f"{_name(login.user)} logged in from {login.address} at {show_time(login.time)}, after "
            f"{failures:,} failures from there."
            + " It was the first login on record from that address."
            * first,
            "Ask the account's owner. If it was someone else, change the password and see what "
            f"the session did. For the attempts: sshdfilter explain {login.address}{flags}",
        )
    if more := suspects[_MOST_OF_A_KIND:]:
        yield Advice(
            "login_after_failures",
            f"Further logins that followed many failures: {len(more):,}.",
            "Narrow the report to an address or with --since to see them.",
        )


def _takes_passwords(values: dict[str, str]) -> bool:
    """Whether a password alone lets someone in."""
    on = {
        "password": values.get("passwordauthentication") == "yes",
        "keyboard-interactive": values.get("kbdinteractiveauthentication") == "yes"
        and values.get("usepam") == "yes",
    }
    on["any"] = any(on.values())
    choices = values.get("authenticationmethods", "any").split()
    return any(all(on.get(step.split(":")[0]) for step in each.split(",")) for each in choices)


def _admits_root(values: dict[str, str]) -> bool:
    def lists_root(key: str) -> bool:
        """From every address: `root@192.0.2.1` does not."""
        return any(fnmatchcase("root", x.removesuffix("@*")) for x in values.get(key, "").split())

    return (
        values.get("permitrootlogin") == "yes"
        and all(lists_root(key) for key in ("allowusers", "allowgroups") if key in values)
        and not any(map(lists_root, ("denyusers", "denygroups")))
    )


def _match_note(sshd: Settings, *keys: str) -> str:
    places = [line.place for line in sshd.lines if line.match and line.key in keys]
    return f" A Match block sets this too, at {escape(places[0])}." if places else ""


def _root_by_password(logins: Logins, sshd: Settings) -> Iterator[Advice]:
    at_root = logins.guesses_by_account(strangers_only=False)["root"]
    if not at_root or not _admits_root(sshd.values):
        return
    most = "Most guesses are at root: " if 2 * at_root > logins.guesses else "Guesses at root: "
    in_use = " Someone has logged in as root by password." * ("root" in logins.by_password)
    yield Advice(
        "root_password",
        f"{most}{at_root:,} of {logins.guesses:,}. sshd lets root log in by password.{in_use}",
        "Once a key or another account with sudo works, set PermitRootLogin prohibit-password "
        f"in sshd_config.{_match_note(sshd, 'permitrootlogin', *_PASSWORD_SETTINGS)}",
    )


def _guessed_accounts(logins: Logins) -> Iterator[Advice]:
    guesses = logins.guesses_by_account(strangers_only=True)
    accounts = [user for user, count in guesses.most_common() if count >= _MANY_GUESSES]
    for user in [each for each in accounts if each in logins.by_password][:_MOST_OF_A_KIND]:
        yield Advice(
            "guessed_account",
            f"{_name(user)} has logged in by password, and drew {guesses[user]:,} guesses from "
            "addresses with no login on record.",
            "Move this account to a key, or make sure that its password is long and unique.",
        )


def _passwords_unused(logins: Logins, sshd: Settings, now: float) -> Iterator[Advice]:
    start, key, other = now - _MONTH, logins.last_by_key, logins.last_without_key
    # The log names only the last of several methods, so a password may have come before a key.
    combined = sshd.values.get("authenticationmethods", "any") != "any"
    if combined or _match_note(sshd, "authenticationmethods"):
        return
    if logins.oldest is None or logins.oldest > start or key is None or key.time < start:
        return
    if other and other.time >= start:
        return
    last = other and (
        f" The last login that may have used one was by {_name(other.user)} "
        f"at {show_time(other.time)}."
    )
    yield Advice(
        "passwords_unused",
        "Every login on record in the last 30 days used a key, yet sshd takes passwords."
        + (last or ""),
        "If no one needs a password in an emergency, set PasswordAuthentication no and "
        "KbdInteractiveAuthentication no in sshd_config, and try a new login before you log out."
        + _match_note(sshd, *_PASSWORD_SETTINGS),
    )


def on_settings(logins: Logins, sshd: Settings, now: float) -> Iterator[Advice]:
    if not _takes_passwords(sshd.values):
        return
    if sshd.values.get("permitemptypasswords") == sshd.values["passwordauthentication"] == "yes":
        yield Advice(
            "empty_passwords",
            "sshd allows logins to accounts that have an empty password.",
            "Set PermitEmptyPasswords no in sshd_config.",
        )
    yield from _root_by_password(logins, sshd)
    yield from _guessed_accounts(logins)
    yield from _passwords_unused(logins, sshd, now)
