"""Finds `etc/`, `init/`, `patterns/` and `docs/man/`, in a wheel or in a checkout."""

import os

_PACKAGE = os.path.dirname(os.path.abspath(__file__))


def resource(*parts: str) -> str:
    shipped = os.path.join(_PACKAGE, "data")
    root = shipped if os.path.isdir(shipped) else os.path.dirname(_PACKAGE)
    return os.path.join(root, *parts)
