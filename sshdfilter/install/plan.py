"""Works out all that `install` would do, and what stands in its way."""

from __future__ import annotations

import os
import shlex
from collections.abc import Sequence
from glob import glob
from typing import NamedTuple

from sshdfilter import config as rulebooks
from sshdfilter.core.config import Config
from sshdfilter.core.options import WRAPPER
from sshdfilter.errors import Fault
from sshdfilter.firewalls.choice import first_choice
from sshdfilter.install import endpoints, record, rulebook, survey
from sshdfilter.install.files import File, Files, look, missing_folders, shipped, text_of, with_line
from sshdfilter.install.record import Record
from sshdfilter.install.service import LIBEXEC, OR_STANDALONE, Init, Service, Takeover
from sshdfilter.resources import resource
from sshdfilter.system import processes
from sshdfilter.system.jobs import which
from sshdfilter.system.sessions import client_addresses
from sshdfilter.wrapper.command_line import is_dropbear
from sshdfilter.wrapper.ports import current_ports
from sshdfilter.wrapper.settings import read_as_given

_SETTINGS = "/etc/default/sshdfilter"
_LINK = "/usr/local/sbin/sshdfilter"
_PACKAGED = "/usr/bin/sshdfilter"  # a distribution's, which brings man pages and units itself
_SYSTEM_PATH = "/usr/local/bin:/usr/sbin:/usr/bin"
_HEADING = (
    "# Read by sshdfilter's service. `sshdfilter install` keeps the lines that are not its own."
)


class Request(NamedTuple):
    rulebook: str
    standalone: bool
    new_rulebook: bool = False
    services: Sequence[str] = ()  # to add to the rulebook
    refresh: bool = False


class Plan(NamedTuple):
    request: Request
    init: Init
    config: Config
    files: Files  # in the order of writing
    old: Record | None
    record: Record
    listeners: list[endpoints.Endpoint]
    addresses: list[str]  # the administrator's
    facts: list[tuple[str, str]]
    warnings: list[str]
    obstacles: list[str]

    def changes(self) -> Files:
        return {path: file for path, file in self.files.items() if look(path) != file}

    def files_and_record(self) -> Files:
        """The record comes first, so that even half of the rest can be undone."""
        return {record.PATH: self.record.as_file(), **self.files}


def _rulebook(
    request: Request, init: Init, service: Service | None
) -> tuple[Config, dict[str, File]]:
    defaults = ["firewall=pf"] if init.name == "launchd" else []
    sshd = service.command[0] if service and service.command else ""
    if sshd.endswith("/sshd") and sshd != rulebooks.parse("").options.sshdpath:
        defaults.append(f"sshdpath='{sshd}'")
    options = [f"services={','.join(request.services)}"] if request.services else []
    config, files = rulebook.prepare(request.rulebook, defaults, options, request.new_rulebook)
    if errors := [str(problem) for problem in config.problems if problem.error]:
        raise Fault("\n".join([*errors, "fix the rulebook first; nothing was changed"]))
    return config, {path: file for path, file in files.items() if look(path) != file}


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
        place = f"share/man/man{page[-1]}/{page}"
        if not (program == _PACKAGED and glob(f"/usr/{place}*")):
            files[f"/usr/local/{place}"] = shipped("docs", "man", page)
    # Alerts and the manual name the command bare, and sudo has a PATH of its own.
    found = _LINK if os.path.lexists(_LINK) else which("sshdfilter", _SYSTEM_PATH) or ""
    if program != _LINK and (found == _LINK or os.path.realpath(found) != program):
        files[_LINK] = File(program, link=True)
    return files


def _wrap(init: Init, service: Service | None, config: Config) -> Takeover:
    if service is None:
        raise Fault(
            f"{init.name} has no service called ssh or sshd; install openssh-server, "
            "or follow logs instead with --standalone"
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


def _new_record(old: Record | None, request: Request, takeover: Takeover) -> Record:
    """What was there before the first run stays what `uninstall` goes back to."""
    earlier = old.originals if old else {}
    folders = missing_folders([*takeover.files, record.PATH])
    return Record(
        request.standalone,
        request.rulebook,
        {path: earlier[path] if path in earlier else look(path) for path in takeover.files},
        takeover.lines,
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


def make(request: Request) -> Plan:
    old, standalone = record.load(), request.standalone
    if old and old.standalone != standalone:
        how = "with" if old.standalone else "without"
        raise Fault(f"it is installed {how} --standalone; to change that, uninstall it first")
    init, service = survey.init_system()
    config, rules = _rulebook(request, init, service)
    takeover = init.stand_alone() if standalone else _wrap(init, service, config)
    earlier = old.undoing() if old else {}
    takeover = init.with_feed_timer(takeover, survey.program() == _PACKAGED, earlier)
    source = survey.log_source(init, config.options) if standalone else WRAPPER
    files = {**_common_files(config, service, source), **takeover.files}
    files.update({path: with_line(look(path), line) for path, line in takeover.lines.items()})
    noted = _new_record(old, request, takeover._replace(files=files))
    # What an earlier run wrote and this one does not, goes back to what it was.
    left_over = {path: file for path, file in earlier.items() if path not in files}
    fate = "changed" if os.path.lexists(config.path) else "new"
    obstacles, listeners, firewall = [], [], "none"
    try:
        firewall = f"{first_choice(config.options).name}, chain {config.options.chain}"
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
        ("rulebook", f"{config.path} ({fate if rules else 'kept as it is'})"),
        ("the filter", f"follows {source}" if standalone else "stands in sshd's place"),
    ]
    if config.services:
        facts.append(("other services", ", ".join(config.services)))
    warnings = [*takeover.warnings, *survey.warnings(standalone)]
    if service and listeners and not standalone:
        warnings += _moved(config, listeners)
        unsafe = read_as_given(survey.sshd_command(service, config.options)).hazards()
        if old:  # To refuse would leave it wrapped all the same.
            warnings += unsafe
        elif unsafe:
            obstacles += [*unsafe, f"change that, {OR_STANDALONE}"]
    return Plan(
        request,
        init,
        config,
        {**left_over, **rules, **files},
        old,
        noted,
        listeners,
        [] if request.refresh else client_addresses(),
        facts,
        warnings,
        obstacles,
    )
