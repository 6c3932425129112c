"""Shares blocks between hosts through one Redis stream.

In the daemon: `link`, `adoption`, `child` and `health`. The child alone talks to the server:

    hub -> messages -> reports -> the daemon -> outbox -> hub

Times are on the ledger's clock. Only `messages` and `trim` see the server's.
"""
