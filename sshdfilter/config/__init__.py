"""Reads an sshdfilterrc. Whatever the bytes, the result is a Config with located problems."""

from __future__ import annotations

import os
from binascii import crc32

from sshdfilter.config import files, ippolicy, lines, policies, sshdlog
from sshdfilter.config.options import read_options
from sshdfilter.config.problems import Problems
from sshdfilter.core.config import Config
from sshdfilter.core.rulebook import UserPolicy
from sshdfilter.resources import resource

SYSTEM_PATH = "/etc/sshdfilterrc"


def default_path() -> str:
    named = os.environ.get("SSHDFILTERRC") or os.environ.get("SSHFILTERRC")
    if named:
        return named
    # A link that leads nowhere is a fault to report, not a reason to use other rules.
    return SYSTEM_PATH if os.path.lexists(SYSTEM_PATH) else resource("etc", "sshdfilterrc")


def load(path: str | None = None, *, options_only: bool = False, survey: bool = True) -> Config:
    """With `options_only` the policies are left empty, and their faults go unseen.

    Without `survey` the host is not searched for its services: `services.as_found` does that.
    """
    problems = Problems(default_path() if path is None else path)
    try:
        data = files.read_rulebook(problems)
    except ValueError as fault:
        problems.error(0, f"cannot read the rulebook: {fault}")
        data = b""
    return _build(data, problems, options_only, survey)


def edited(config: Config) -> bool:
    """Whether the file is no longer what was read."""
    try:
        return (
            not os.path.isfile(config.path)
            or crc32(files.read_rulebook(Problems(config.path))) != config.checksum
        )
    except ValueError:
        return True


def parse(data: bytes | str, path: str = "sshdfilterrc") -> Config:
    return _build(data, Problems(path), options_only=False, survey=True)


def _build(data: bytes | str, problems: Problems, options_only: bool, survey: bool) -> Config:
    if len(data) > files.LARGEST:
        problems.error(0, f"{files.TOO_LARGE}; is this a rulebook?")
        # The options stand at the top, and say how to start sshd.
        data, options_only = data[: lines.LONGEST], True
    text = files.decode(data)
    sections = lines.Sections(text, problems, options_only)
    options, option_lines = read_options(sections.lines("OPTIONS"), problems)
    users = policies.read_users(sections.lines("USERPOLICY"), problems)
    addresses = ippolicy.read_addresses(sections.lines("IPPOLICY"), problems)
    mail = policies.read_mail(sections.lines("MAILPOLICY"), problems)
    log_patterns = sshdlog.read_pairs(sections.lines("SSHDLOG"), problems)
    policy = UserPolicy(users, options.sanitise, options.maxchances, options.maxblocktime)
    config = Config(
        problems.path,
        options,
        policy,
        addresses,
        mail,
        log_patterns,
        problems.in_order(),
        users,
        option_lines,
        problems.stalls,
        crc32(data) if isinstance(data, bytes) else 0,
    )
    if options.services or sections.services:
        from sshdfilter.config import services

        config = services.read(config, sections, problems, options_only)
        config = services.as_found(config) if survey else config
    if config.problems and not options_only:
        from sshdfilter.config.fail2ban_words import reworded

        config = config._replace(problems=reworded(config.problems, problems.path, text))
    return config


def for_service(config: Config, name: str) -> Config:
    """The rulebook as it applies to one service, whether that is on or not. Raises Fault."""
    if name == config.service:
        return config
    from sshdfilter.config import services

    return config.services.get(name) or services.config_of(config, name)
