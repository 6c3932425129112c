"""Installs and uninstalls. Either ends with sshd answering, or goes back to where it began."""

from __future__ import annotations

import os
import signal
import time
from collections.abc import Callable, Sequence
from contextlib import AbstractContextManager, closing, suppress

from sshdfilter import __version__
from sshdfilter.control.client import Remote
from sshdfilter.core.config import Config
from sshdfilter.core.service_recogniser import UNATTRIBUTED
from sshdfilter.daemon import access
from sshdfilter.errors import Fault
from sshdfilter.install import endpoints, record
from sshdfilter.install.files import Files, look, missing_folders, put, remove_if_empty
from sshdfilter.install.other_services import every_chain
from sshdfilter.install.plan import Plan
from sshdfilter.install.purge import state_files
from sshdfilter.install.record import Record
from sshdfilter.install.service import Commands, perform
from sshdfilter.state import database
from sshdfilter.system.locks import held, try_lock

_LOCK = "/var/run/sshdfilter.install"
_NOT_RUNNING = "the filter is not running; the system's log says why"


def install_lock() -> AbstractContextManager[None]:
    if os.geteuid():
        raise Fault("only root can change sshd's service; run this with sudo")
    try:
        return held(try_lock(_LOCK), "another install or uninstall is at work; wait for it")
    except OSError as error:
        raise Fault(f"cannot lock {_LOCK}: {error.strerror}") from error


def ignore_interrupts() -> None:
    """From here on, neither Ctrl-C nor a dropped session may leave the work half done."""
    for number in (signal.SIGHUP, signal.SIGINT, signal.SIGQUIT, signal.SIGTERM, signal.SIGTSTP):
        # Not SIG_IGN, which an sshd that we start would inherit.
        signal.signal(number, lambda *_: None)


def daemon_runs(config: Config) -> bool:
    remote = Remote.open(config.options)
    if remote:
        remote.close()
    return remote is not None


def _status_fault(config: Config) -> str | None:
    remote = Remote.open(config.options)
    if remote is None:
        return _NOT_RUNNING
    try:
        with closing(remote):
            status = remote.perform("status", {})
    except Fault as fault:
        return str(fault)
    if status.get("version", __version__) != __version__:
        return f"version {status['version']} is running"
    # Any client can bring that one about, and must not decide whether an install holds.
    return "; ".join(each for each in status["faults"] if UNATTRIBUTED not in each) or None


def _wait_until_gone(problem: Callable[[], str | None], patience: float = 20) -> None:
    deadline = time.monotonic() + patience
    while said := problem():
        if time.monotonic() > deadline:
            raise Fault(said)
        time.sleep(0.2)


def why_not_protecting(config: Config) -> str | None:
    """Why the filter is not protecting. A fault may pass, as when a log is a moment late."""
    try:
        _wait_until_gone(lambda: _status_fault(config), 5 if daemon_runs(config) else 0)
    except Fault as fault:
        return str(fault)
    return None


class _SshdCheck:
    """Each that answered before must answer afterwards; if none did, any will do."""

    def __init__(self, listeners: Sequence[endpoints.Endpoint], needed: bool) -> None:
        self._listeners = listeners
        self._needed = needed
        self.before = self.open = list(filter(endpoints.answers, listeners))

    def fault(self) -> str | None:
        self.open = list(filter(endpoints.answers, self.before or self._listeners))
        lost = [each for each in self.before or self._listeners if each not in self.open]
        fine = not lost if self.before else self.open or not self._needed
        return None if fine else f"sshd does not answer at {endpoints.show(lost)}"


def _try_each(commands: Commands) -> None:
    for words in commands:
        with suppress(Fault):
            perform(words)


def _go_back(why: Exception, before: Files, commands: Commands, listeners: _SshdCheck) -> list[str]:
    """Goes on past any failure, since each step may be the one that brings sshd back."""
    faults = []
    for path, file in reversed(list(before.items())):
        try:
            put({path: file})
        except Fault as fault:
            faults.append(str(fault))
    _try_each(commands)
    try:
        _wait_until_gone(listeners.fault)
    except Fault as fault:
        faults.append(f"{fault}: KEEP THIS SESSION OPEN, and start sshd by hand")
    answering = f", and sshd answers at {endpoints.show(listeners.open)}" if listeners.open else ""
    outcome = faults or [f"everything was put back{answering}"]
    return [str(why) if isinstance(why, Fault) else f"internal error: {why!r}", *outcome]


def teardown(config: Config) -> list[str]:
    """Takes out the rules that a killed filter has left behind. Raises Fault.

    Returns a warning for each chain whose back end cannot run here, which no retry would cure.
    """
    faults: list[str] = []
    warnings: list[str] = []
    for each in every_chain(config):
        try:
            answer = access.ask(each, "teardown")
        except Fault as error:
            answer = {"fault": str(error), "tried": True}
        if answer["fault"]:
            said = f"the chain {each.options.chain} may be left in the firewall: {answer['fault']}"
            (faults if answer["tried"] else warnings).append(said)
    if faults:
        raise Fault("\n".join(faults))
    return warnings


def _exempt(config: Config, addresses: Sequence[str]) -> list[str]:
    """Returns the addresses that were not allowed before."""
    rows = access.ask(config, "list", allowed=True).get("rows", ())
    entries = [{"address": address, "seconds": None} for address in addresses]
    answer = access.ask(config, "allow", entries=entries)
    if why := answer["unsaved"] or "; ".join(each["why"] for each in answer["refused"]):
        raise Fault(f"cannot exempt {', '.join(addresses)}: {why}")
    return sorted(set(addresses) - {row["address"] for row in rows})


def service_runs(plan: Plan) -> bool:
    """The filter runs, or plain sshd in its place."""
    if not plan.init.running():
        return False
    plain = not plan.record.standalone and any(map(endpoints.answers, plan.listeners))
    return plain or daemon_runs(plan.config)


def write_files(plan: Plan) -> None:
    """For a service that is stopped, and must stay so."""
    put(plan.files_and_record())
    _try_each(plan.init.reread if plan.init.running() else ())


def install(plan: Plan) -> list[endpoints.Endpoint]:
    """Returns where sshd answers."""
    config, noted = plan.config, plan.record
    listeners = _SshdCheck(plan.listeners, needed=not noted.standalone)
    files = plan.files_and_record()
    before = {path: look(path) for path in files}
    folders = missing_folders([*files, database.path_of(config.options)])
    had_state = bool(state_files(config))
    allowed, started = [], False
    try:
        put(files)
        for each in (config, *config.services.values()) if plan.addresses else ():
            allowed += [(each, address) for address in _exempt(each, plan.addresses)]
        started = True
        for words in noted.start:
            perform(words)
        _wait_until_gone(listeners.fault)
        _wait_until_gone(lambda: None if daemon_runs(config) else _NOT_RUNNING)
        # Going back would not bring back the code that an upgrade has replaced.
        if not plan.request.refresh and (said := why_not_protecting(config)):
            raise Fault(said)
    except Exception as why:
        commands: Commands = ()
        if started:
            _try_each(() if plan.old else noted.stop)
            commands = plan.old.start if plan.old else noted.resume
            if not plan.old:
                with suppress(Fault):
                    teardown(config)
        for each, address in allowed:
            with suppress(Fault):
                access.ask(each, "disallow", address=address)
        outcome = _go_back(why, before, commands, listeners)
        if not had_state and not daemon_runs(config):
            put(dict.fromkeys(state_files(config)))
        remove_if_empty(folders)
        raise Fault("\n".join(outcome)) from why
    return listeners.open


def uninstall(
    noted: Record, config: Config, where: Sequence[endpoints.Endpoint]
) -> list[endpoints.Endpoint]:
    """Returns where sshd answers."""
    listeners = _SshdCheck(where, needed=bool(where) and not noted.standalone)
    files = noted.undoing()
    before = {path: look(path) for path in files}
    try:
        _try_each(noted.stop)
        put(files)
        for words in noted.resume:
            perform(words)
        _wait_until_gone(listeners.fault)
        _wait_until_gone(lambda: "the filter is still running" if daemon_runs(config) else None)
    except Exception as why:
        raise Fault("\n".join(_go_back(why, before, noted.start, listeners))) from why
    put({record.PATH: None})
    remove_if_empty(noted.folders)
    return listeners.open
