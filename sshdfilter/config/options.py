"""Reads OPTIONS against their specification, with configobj's validator."""

from __future__ import annotations

import re
import sys
from collections.abc import Iterable, Mapping
from functools import cache
from importlib import import_module
from types import ModuleType
from typing import Any

from sshdfilter.config import values
from sshdfilter.config.arithmetic import worked_out
from sshdfilter.config.crosschecks import OptionValues
from sshdfilter.config.lines import Line, assignment, value_of
from sshdfilter.config.patterns import BadPattern
from sshdfilter.config.problems import Problems, unexpected
from sshdfilter.core.options import Options


@cache
def specification() -> Mapping[str, str]:
    """Each option's check, by name."""
    return {name: hint.__metadata__[0] for name, hint in Options.__annotations__.items()}


def _validate_module() -> ModuleType:
    """It imports pprint for its doctests alone, which would bring dataclasses and inspect."""
    if "pprint" in sys.modules:
        return import_module("configobj.validate")
    stand_in = sys.modules["pprint"] = ModuleType("pprint")
    vars(stand_in)["pprint"] = print
    try:
        return import_module("configobj.validate")
    finally:
        del sys.modules["pprint"]


def _expected(check: str) -> str:
    """What one of the validator's own checks allows."""
    kind, *arguments = re.split(r"\(|, ", check.rpartition("default=")[0].rstrip(", "))
    if kind == "option":
        return f"one of {', '.join(arguments)}"
    if kind == "boolean":
        return "0 or 1"
    top = f"to {arguments[1]}" if arguments[1:] else "up"
    return f"a {'whole ' * (kind == 'integer')}number from {arguments[0]} {top}"


class _Reader:
    def __init__(self, problems: Problems) -> None:
        self._problems = problems
        self._validate = _validate_module()
        self._validator = self._validate.Validator(values.checks(problems))
        default = self._validator.get_default_value
        defaults = {name: default(check) for name, check in specification().items()}
        self.settings = OptionValues(defaults, problems)

    def line(self, number: int, text: str) -> None:
        name, rest = assignment(text) or ("", "")
        if not name:
            expected = "NAME=VALUE, or a header such as SECTION USERPOLICY above it"
            self._problems.error(number, unexpected("bad OPTIONS line", text, expected))
        elif name not in specification():
            self._unknown(number, name)
        else:
            try:
                self.settings.set(name, self._convert(name, rest), number)
            except ValueError as fault:
                self.settings.refuse(name, fault, number)

    def _unknown(self, number: int, name: str) -> None:
        if name.startswith(("msg_", "map_")):
            advice = "expected it in SECTION SSHDLOG"
        elif meant := self._problems.nearest(name, specification()):
            advice = f"did you mean {meant}?"
        else:
            advice = "sshdfilterrc(5) lists the options"
        self._problems.warn(number, f"unknown option {name[:64]} is ignored; {advice}")

    def _convert(self, name: str, rest: str) -> Any:
        check = specification()[name]
        # These URLs may hold a password or a token, in whatever shape a slip has left it.
        secret = name in ("fleet", "notify")
        try:
            text = value_of(rest).text
        except ValueError:
            if secret:
                raise ValueError(f"bad quotes around {name}; expected one pair") from None
            raise
        if not check.startswith("pattern"):
            text = text.strip().lower() if check.startswith("option") else text.strip()
        try:
            numeric = name == "maxchances" or check.startswith(("duration", "period"))
            value = self._validator.check(check, worked_out(text) if numeric else text)
            if value != value:  # `nan` passes every range
                raise self._validate.ValidateError
            return value
        except self._validate.ValidateError:
            raise unexpected(f"bad {name}", text, _expected(check)) from None
        except BadPattern:
            raise
        except ValueError as expected:
            raise unexpected(f"bad {name}", "..." if secret else text, str(expected)) from None


def read_options(lines: Iterable[Line], problems: Problems) -> tuple[Options, Mapping[str, int]]:
    """Every option's value, and the lines of those that the file sets."""
    reader = _Reader(problems)
    for line in lines:
        reader.line(*line)
    return Options(**reader.settings.final()), reader.settings.lines
