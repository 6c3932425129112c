"""Works out the sums that old files hold, such as `3600*24*3`, without `eval`."""

from __future__ import annotations

import re

_SUM = re.compile(r"(?=.*[0-9)]\s*[-+*/])[-+*/()0-9.\s]{1,64}")


def worked_out(text: str) -> str:
    """A sum's value as a whole number. Any other text stays as it is, for its check to judge."""
    if not _SUM.fullmatch(text):
        return text
    tokens = ["", *reversed(re.findall(r"[0-9.]+|\S", text))]
    try:
        value = _sum(tokens)
        return str(round(value)) if tokens == [""] else text
    except (ValueError, ZeroDivisionError):
        return text


def _sum(tokens: list[str]) -> float:
    value = _product(tokens)
    while tokens[-1] in ("+", "-"):
        value += _product(tokens) if tokens.pop() == "+" else -_product(tokens)
    return value


def _product(tokens: list[str]) -> float:
    value = _factor(tokens)
    while tokens[-1] in ("*", "/"):
        value = value * _factor(tokens) if tokens.pop() == "*" else value / _factor(tokens)
    return value


def _factor(tokens: list[str]) -> float:
    token = tokens.pop()
    if token != "(":
        return float(token)
    value = _sum(tokens)
    if tokens.pop() != ")":
        raise ValueError
    return value
