"""Works out all that `install` would do, and what stands in its way."""

from __future__ import annotations

import os
import shlex
from typing import NamedTuple

from sshdfilter import config as rulebooks
from sshdfilter.core.config import Config
from sshdfilter.core.options import WRAPPER
from sshdfilter.errors import Fault
from sshdfilter.install import endpoints, record, survey
from sshdfilter.install.files import File, look, missing_folders, shipped, text_of, with_line
from sshdfilter.install.record import Record
from sshdfilter.install.service import LIBEXEC, OR_STANDALONE, Init, Service, Takeover
from sshdfilter.resources import resource
from sshdfilter.system import processes
from sshdfilter.system.jobs import which
from sshdfilter.system.sessions import client_addresses
from sshdfilter.wrapper.command_line import is_dropbear
from sshdfilter.wrapper.ports import current_ports

_SETTINGS = "/etc/default/sshdfilter"
_LINK = "/usr/local/sbin/sshdfilter"
_SYSTEM_PATH = "/usr/local/bin:/usr/sbin:/usr/bin"
_HEADING = (
    "# Read by sshdfilter's service. `sshdfilter install` keeps the lines that are not its own."
)


class Plan(NamedTuple):
    config: Config
    files: dict[str, File]  # in the order of writing
    old: Record | None
    record: Record
    listeners: list[endpoints.Endpoint]
    addresses: list[str]  # the administrator's
    facts: list[tuple[str, str]]
    warnings: list[str]
    obstacles: list[str]
    init_runs: bool

    def changes(self) -> dict[str, File]:
        return {path: file for path, file in self.files.items() if look(path) != file}


def rulebook_path(named: str | None, old: Record | None) -> str:
    path = named or (old.rulebook if old else rulebooks.default_path())
    builtin = not named and path == resource("etc", "sshdfilterrc")
    return rulebooks.SYSTEM_PATH if builtin else os.path.abspath(path)


def _rulebook(path: str, init: Init, service: Service | None) -> tuple[Config, dict[str, File]]:
    """The rulebook, and the file to write if there is none yet."""
    if os.path.lexists(path) or path != rulebooks.SYSTEM_PATH:
        return rulebooks.load(path), {}
    text = shipped("etc", "sshdfilterrc").text
    found = ["firewall=pf"] if init.name == "launchd" else []
    sshd = service.command[0] if service and service.command else ""
    if sshd.endswith("/sshd") and sshd != rulebooks.parse(text).options.sshdpath:
        found.append(f"sshdpath='{sshd}'")
    text = text.replace("\nSECTION OPTIONS\n", "\n".join(["\nSECTION OPTIONS", *found, ""]), 1)
    return rulebooks.parse(text, path), {path: File(text)}


def _settings(**values: str) -> File:
    others = [
        line
        for line in text_of(_SETTINGS).splitlines()
        if line != _HEADING and line.partition("=")[0] not in values
    ]
    ours = [f"{name}={shlex.quote(value)}" for name, value in values.items()]
    return File("\n".join([_HEADING, *ours, *others, ""]))


def _common_files(config: Config, service: Service | None, source: str) -> dict[str, File]:
    program = survey.program()
    files = {
        f"{LIBEXEC}/launch": shipped("init", "launch", mode=0o755),
        _SETTINGS: _settings(
            PROGRAM=program,
            RULEBOOK=config.path,
            SOURCE=source,
            SSHD=which(config.options.sshdpath) or config.options.sshdpath,
            OPTIONS_FILE=(service and service.options_file) or "",
        ),
    }
    for page in sorted(os.listdir(resource("docs", "man"))):
        files[f"/usr/local/share/man/man{page[-1]}/{page}"] = shipped("docs", "man", page)
    # Alerts and the manual name the command bare, and sudo has a PATH of its own.
    if program != _LINK and os.path.realpath(which("sshdfilter", _SYSTEM_PATH) or "") != program:
        files[_LINK] = File(program, link=True)
    return files


def _wrap(init: Init, service: Service | None, config: Config) -> Takeover:
    if service is None:
        raise Fault(
            f"{init.name} has no service called ssh or sshd; install openssh-server, "
            "or follow the log of another with --standalone"
        )
    takeover = init.wrap(service)
    named = config.options.sshdpath
    if is_dropbear(config.options):
        raise Fault(f"install takes over only OpenSSH's service; name its sshd, {OR_STANDALONE}")
    if not (sshd := which(named)):
        raise Fault(f"there is no sshd at {named}; install openssh-server, or set sshdpath")
    if service.command and os.path.realpath(service.command[0]) != os.path.realpath(sshd):
        raise Fault(
            f"{service.name} runs {service.command[0]}, but {config.path} names {named}; "
            "set sshdpath there"
        )
    return takeover


def _noted(old: Record | None, standalone: bool, rulebook: str, takeover: Takeover) -> Record:
    """What was there before the first run stays what `uninstall` goes back to."""
    originals = {path: look(path) for path in takeover.files}
    folders = missing_folders([*takeover.files, record.PATH])
    return Record(
        standalone,
        rulebook,
        {**originals, **(old.originals if old else {})},
        {**takeover.lines, **(old.lines if old else {})},
        sorted({*folders, *(old.folders if old else ())}),
        takeover.start,
        takeover.stop,
        (old or takeover).resume,
    )


def _moved(config: Config, listeners: list[endpoints.Endpoint]) -> list[str]:
    """A change to sshd_config that was never applied would be by our restart."""
    if not processes.listening_ports(processes.named("sshd")):
        return []
    lost = set(current_ports(config.options)) - {port for _, port in listeners}
    return [f"sshd listens on port {port} now, but will not after a restart" for port in lost]


def make(named: str | None, standalone: bool) -> Plan:
    old = record.load()
    if old and old.standalone != standalone:
        how = "with" if old.standalone else "without"
        raise Fault(f"it is installed {how} --standalone; to change that, uninstall it first")
    init, service = survey.init_system()
    config, new_rulebook = _rulebook(rulebook_path(named, old), init, service)
    if errors := [str(problem) for problem in config.problems if problem.error]:
        raise Fault("\n".join([*errors, "fix the rulebook first; nothing was changed"]))
    takeover = init.stand_alone() if standalone else _wrap(init, service, config)
    source = survey.log_source(init, config.options) if standalone else WRAPPER
    files = {**_common_files(config, service, source), **takeover.files}
    files.update({path: with_line(look(path), line) for path, line in takeover.lines.items()})
    noted = _noted(old, standalone, config.path, takeover._replace(files=files))
    obstacles, listeners, firewall = [], [], "none"
    try:
        firewall = f"{survey.firewall(config.options)}, chain {config.options.chain}"
        listeners = survey.listeners(service, config.options, standalone)
    except Fault as fault:
        obstacles.append(str(fault))
    facts = [
        ("init system", init.name + ("" if init.running() else " (not running)")),
        (
            "sshd's service",
            ", ".join(filter(None, [service.name, service.detail])) if service else "none",
        ),
        ("its options", (service and service.options_file) or "no file"),
        ("firewall", firewall),
        ("rulebook", f"{config.path} ({'new' if new_rulebook else 'kept as it is'})"),
        ("the filter", f"follows {source}" if standalone else "stands in sshd's place"),
    ]
    warnings = [*takeover.warnings, *survey.warnings(standalone)]
    if listeners and not standalone:
        warnings += _moved(config, listeners)
    return Plan(
        config,
        {**new_rulebook, **files},
        old,
        noted,
        listeners,
        client_addresses(),
        facts,
        warnings,
        obstacles,
        init.running(),
    )
