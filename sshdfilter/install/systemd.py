"""A drop-in changes the command of sshd's own unit, so its name, socket and upgrades all stay."""

from __future__ import annotations

import os
import re
import shlex
from glob import glob

from sshdfilter.errors import Fault
from sshdfilter.install.files import File, Files, shipped, text_of
from sshdfilter.install.service import (
    NAMES,
    OR_STANDALONE,
    Init,
    Service,
    Takeover,
    first_existing,
    output_of,
)

_LOCAL = "/etc/systemd/system"
_FOLDERS = (
    _LOCAL,
    "/usr/local/lib/systemd/system",
    "/usr/lib/systemd/system",
    "/lib/systemd/system",
)
_DROP_IN = "sshdfilter.conf"
_UNIT = "sshdfilter.service"
_TIMER = "sshdfilter-feeds.timer"
_RELOAD = ("systemctl", "daemon-reload")
_VARIABLE = re.compile(r"\$(\w+|\{\w+\})")


def settings(text: str, key: str) -> list[str]:
    """The values that count in a unit and its drop-ins: an empty one drops those before it."""
    text = re.sub(r"(?m)^\s*[#;].*\n", "", text).replace("\\\n", " ")
    values: list[str] = []
    for value in re.findall(rf"(?m)^[ \t]*{key}[ \t]*=(.*)", text):
        values = [*values, value.strip()] if value.strip() else []
    return values


def _last(text: str, key: str) -> str:
    return ["", *settings(text, key)][-1]


def _command(text: str) -> list[str]:
    """With the variables that the unit itself sets, and without any others."""
    try:
        pairs = (word for line in settings(text, "Environment") for word in shlex.split(line))
        known = dict(pair.partition("=")[::2] for pair in pairs)
        line = _last(text, "ExecStart").removeprefix("-")
        return shlex.split(_VARIABLE.sub(lambda name: known.get(name[1].strip("{}"), ""), line))
    except ValueError:
        return []


def _restart(unit: str, socket: str | None = None) -> list[tuple[str, ...]]:
    # After five starts in ten seconds systemd refuses a sixth, and there would be no sshd.
    commands = [_RELOAD, ("-systemctl", "reset-failed", unit)]
    if socket:
        # A socket that has failed must listen again, or sshd would choose a port by itself.
        commands += [("-systemctl", "stop", unit), ("-systemctl", "start", socket)]
    return [*commands, ("systemctl", "start" if socket else "restart", unit)]


class Systemd(Init):
    name = "systemd"
    journal = True
    reread = (_RELOAD,)

    def running(self) -> bool:
        return os.path.isdir("/run/systemd/system")

    def _paths(self, unit: str) -> list[str]:
        """The unit's file, then its drop-ins but ours. Empty for an alias or a masked unit."""
        if self.running():
            paths = output_of("systemctl", "show", "--value", "-p", "FragmentPath", unit).split()
            paths += output_of("systemctl", "show", "--value", "-p", "DropInPaths", unit).split()
        else:
            own = first_existing(*(f"{folder}/{unit}" for folder in _FOLDERS))
            paths = [own, *sorted(glob(f"{_LOCAL}/{unit}.d/*.conf"))] if own else []
        if not paths or os.path.basename(os.path.realpath(paths[0])) != unit:
            return []
        return [path for path in paths if os.path.basename(path) != _DROP_IN]

    def _text(self, unit: str) -> str:
        return "".join(f"{text_of(path)}\n" for path in self._paths(unit))

    def _in_use(self, unit: str) -> bool:
        return bool(glob(f"{_LOCAL}/*.wants/{unit}") or glob(f"{_LOCAL}/*.requires/{unit}")) or (
            self.running() and output_of("systemctl", "is-active", unit) == "active"
        )

    def _socket(self) -> str | None:
        sockets = (f"{name}.socket" for name in NAMES)
        return next((unit for unit in sockets if self._in_use(unit) and self._paths(unit)), None)

    def find(self) -> Service | None:
        for unit in (f"{name}.service" for name in NAMES):
            if text := self._text(unit):
                files = [path.removeprefix("-") for path in settings(text, "EnvironmentFile")]
                socket = self._socket()
                return Service(
                    unit,
                    first_existing(*reversed(files)),
                    _command(text),
                    settings(self._text(socket), "ListenStream") if socket else (),
                    f"started by {socket}" if socket else "",
                )
        return None

    def wrap(self, service: Service) -> Takeover:
        unit, socket = service.name, self._socket()
        text = self._text(unit)
        command = _last(text, "ExecStart").removeprefix("-")
        if not re.fullmatch(r"/\S*/sshd", " ".join(command.split()[:1])):
            raise Fault(f"{unit} runs '{command}'; make it run sshd itself, {OR_STANDALONE}")
        if socket and _last(self._text(socket), "Accept").lower() in ("yes", "true", "on", "1"):
            raise Fault(
                f"{socket} starts an sshd for each connection, so there is no listener to guard; "
                f"disable it and enable {unit}, {OR_STANDALONE}"
            )
        files = {
            f"{_LOCAL}/{unit}.d/{_DROP_IN}": shipped(
                "init",
                "ssh.service.conf",
                # Plain sshd must do under this type too, and one that never notified will not now.
                TYPE="notify" if _last(text, "Type").startswith("notify") else "simple",
                SOCKET=socket or "",
                RESTART="always" if _last(text, "Restart") == "always" else "on-failure",
                COMMAND=command if "-D" in command.split() else f"{command} -D",
            )
        }
        if socket:
            files[f"{_LOCAL}/{socket}.d/{_DROP_IN}"] = shipped(
                "init", "ssh.socket.conf", SERVICE=unit
            )
        warnings = []
        if not socket and not glob(f"{_LOCAL}/*.wants/{unit}"):
            warnings.append(f"{unit} is not enabled, so neither it nor the filter starts at boot")
        if _last(text, "KillMode") != "process":
            warnings.append(
                f"{unit} lacks KillMode=process: install's restart spares sessions, "
                "but uninstall's may end those that are in the unit's control group"
            )
        restart = _restart(unit, socket)
        return Takeover(files, restart, resume=restart, warnings=warnings)

    def stand_alone(self) -> Takeover:
        return Takeover(
            {f"{_LOCAL}/{_UNIT}": shipped("init", "sshdfilter-standalone.service")},
            start=[("systemctl", "enable", _UNIT), *_restart(_UNIT)],
            stop=[("systemctl", "disable", "--now", _UNIT), ("systemctl", "reset-failed", _UNIT)],
            resume=[_RELOAD],
        )

    def with_feed_timer(self, takeover: Takeover, packaged: bool, earlier: Files) -> Takeover:
        files, start = dict(takeover.files), list(takeover.start)
        units = ("sshdfilter-feeds.service", _TIMER)
        timer = first_existing(f"/usr/lib/systemd/system/{_TIMER}") if packaged else None
        if timer is None:
            timer = f"{_LOCAL}/{_TIMER}"
            files.update({f"{_LOCAL}/{unit}": shipped("init", unit) for unit in units})
        link = f"{_LOCAL}/timers.target.wants/{_TIMER}"
        # One that the administrator has disabled stays so.
        enabled = os.path.lexists(link) or link not in earlier
        files[link] = File(timer, link=True) if enabled else None
        if enabled:
            start.append(("systemctl", "start", _TIMER))
        stop = [("systemctl", "stop", *units), ("systemctl", "reset-failed", *units)]
        return takeover._replace(files=files, start=start, stop=[*stop, *takeover.stop])
