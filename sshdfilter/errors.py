"""The faults that reach a user as one line, never as a traceback."""


class Fault(Exception):
    """Something is wrong. The message gives the cause and the cure."""

    status = 1


class UsageFault(Fault):
    """The command line is wrong."""

    status = 2
