"""What the options mean together: conflicts, gaps, and values that follow from others."""

from __future__ import annotations

import os
import re
import sys
from typing import Any

from sshdfilter.config.problems import Problems, shown
from sshdfilter.templates import VARIABLES

# A fault in one of these leaves blocking as it should be.
_CONTAINED = ("mail", "smtp_", "metrics_", "fleet", "debug", "notify", "services")
_REPEATABLE = ("logsource", "notify", "services")
# A fault in one of these turns its feature off, since the default may be less careful.
_SWITCHES = {"fleet": "fleet", "smtp_": "mailto"}
# An option with an extra of the same name: the package that it needs, and Debian's name for it.
_EXTRAS = (("fleet", "redis", "python3-redis"), ("notify", "apprise", "apprise"))
_VARIABLE = re.compile(r"\\.|\$\{?([A-Za-z_]\w*)")
_FIREWALL_TOOL = re.compile(r"\b(?:ip6?tables|ipfw|nft)\b.*\b(?:drop|reject|deny)\b", re.I)


def _variables(template: str) -> set[str]:
    return set(_VARIABLE.findall(template)) - {""}


def _installed(package: str) -> bool:
    """Asks the import system without importing anything."""
    if package in sys.modules:
        return sys.modules[package] is not None
    finders = (finder for finder in sys.meta_path if hasattr(finder, "find_spec"))  # not pygal's
    return any(finder.find_spec(package, None) for finder in finders)


class OptionValues:
    """The options as they are read, each with its line."""

    def __init__(self, defaults: dict[str, Any], problems: Problems) -> None:
        self._values = defaults
        self._problems = problems
        self.lines: dict[str, int] = {}
        self._refused: set[str] = set()

    def set(self, name: str, value: Any, line: int) -> None:
        if name in _REPEATABLE and name in self.lines:
            self._values[name] += value
            return
        if name in self.lines and value != self._values[name]:
            self._problems.warn(line, f"{name} is set again, which undoes line {self.lines[name]}")
        self._values[name] = value
        self.lines[name] = line

    def refuse(self, name: str, message: object, line: int | None = None) -> None:
        self._refused.add(name)
        line = self.lines[name] if line is None else line
        self._problems.error(line, message, contained=name.startswith(_CONTAINED))

    def _warn(self, name: str, message: str) -> None:
        self._problems.warn(self.lines[name], message)

    def _lacks(self, name: str) -> bool:
        return not self._values[name] and name not in self._refused

    def final(self) -> dict[str, Any]:
        values = self._values
        for name in values.keys() & _REPEATABLE:
            values[name] = list(dict.fromkeys(values[name]))
        self._check_templates()
        self._expand_iptablesoptions()
        self._check_commands()
        self._check_numbers()
        self._check_mail()
        self._check_extras()
        if values["ip6prefix"] is None:
            own_commands = values["firewalladd"] and values["firewall"] == "auto"
            values["ip6prefix"] = 128 if own_commands else 64
        for start, switch in _SWITCHES.items():
            if any(name.startswith(start) for name in self._refused):
                values[switch] = ""
        return values

    def _check_templates(self) -> None:
        known = ", ".join(f"${name}" for name in VARIABLES)
        for name in ("firewalladd", "firewalldel", "iptablesoptions", "mail"):
            for unknown in sorted(_variables(self._values[name]).difference(VARIABLES)):
                self._warn(
                    name,
                    f"unknown variable {shown('$' + unknown)} in {name}; expected one of {known},"
                    " or \\$ for a variable of the shell",
                )

    def _expand_iptablesoptions(self) -> None:
        values = self._values
        tail = values["iptablesoptions"]
        if tail and (values["firewalladd"] or values["firewalldel"]):
            self._warn("iptablesoptions", "iptablesoptions is ignored beside firewalladd")
        elif tail:
            protocol = "" if re.search(r"(?:^|\s)(?:-p|--protocol)\s", tail) else " -p tcp"
            for name, verb in (("firewalladd", "-A"), ("firewalldel", "-D")):
                values[name] = f"iptables {verb} $chain{protocol} -s $ip {tail}"
                self.lines[name] = self.lines["iptablesoptions"]

    def _check_commands(self) -> None:
        add, firewall = self._values["firewalladd"], self._values["firewall"]
        if not add:
            if self._values["firewalldel"] and self._lacks("firewalladd"):
                self._warn("firewalldel", "firewalldel is ignored; expected firewalladd beside it")
        elif firewall != "auto":
            self._warn("firewalladd", f"firewalladd is ignored with firewall={firewall}")
        else:
            if self._lacks("firewalldel"):
                self.refuse("firewalladd", "no block would end; expected firewalldel as well")
            if "ip" in _variables(add):
                return
            if _FIREWALL_TOOL.search(add[:1000]):
                self.refuse("firewalladd", f"{shown(add)} would block everyone; expected $ip in it")
            else:
                self._warn("firewalladd", f"{shown(add)} names no address; expected $ip in it")

    def _check_numbers(self) -> None:
        low, high = self._values["ipfwmin"], self._values["ipfwmax"]
        if low > high and self._refused.isdisjoint(("ipfwmin", "ipfwmax")):
            name = "ipfwmin" if "ipfwmin" in self.lines else "ipfwmax"
            self.refuse(name, f"ipfwmin {low} is above ipfwmax {high}; expected a range")
        if "escalate_max" in self.lines and not {"escalate"} & {*self.lines, *self._refused}:
            self._warn("escalate_max", "escalate_max does nothing; expected escalate beside it")

    def _check_mail(self) -> None:
        values = self._values
        for name, needed in (
            ("smtp_user", "smtp_password_file"),
            ("smtp_user", "smtp_host"),
            ("smtp_password_file", "smtp_user"),
        ):
            if values[name] and self._lacks(needed):
                self.refuse(name, f"{name} cannot work alone; expected {needed} as well")
        if values["smtp_host"] and self._lacks("mailto"):
            self._warn("smtp_host", "smtp_host is ignored; expected mailto beside it")

    def _check_extras(self) -> None:
        for name, package, debian in _EXTRAS:
            if self._values[name] and not _installed(package):
                python = os.path.join(sys.prefix, "bin", "python3")
                self.refuse(
                    name,
                    f"{name} needs the {package} package; in sshdfilter's source folder,"
                    f" run {python} -m pip install '.[{name}]'"
                    f" (with sshdfilter's Debian package: apt install {debian})",
                )
