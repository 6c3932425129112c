"""The stored state, of which one call loads only the rows that it needs."""

from __future__ import annotations

import time
from collections.abc import Collection
from typing import Any

from sshdfilter.core.config import Config
from sshdfilter.core.ledger import Ledger
from sshdfilter.core.pieces import Pieces
from sshdfilter.core.tables import BY_HAND
from sshdfilter.state import database
from sshdfilter.state.history import UNBLOCK, Entry
from sshdfilter.system.accounts import has_account
from sshdfilter.system.clock import Clock
from sshdfilter.system.log import Logger

# Seconds that a client may be kept waiting for the chain's lock, or for the database.
PATIENCE = 2.0
# Past this many addresses, reading every row is quicker than asking for theirs.
_FEW = 500


class StoredState:
    """Only the holder of the chain's lock may `save` or `sweep`."""

    def __init__(self, config: Config, log: Logger) -> None:
        self._log = log
        self.path = database.path_of(config.options)
        self.clock = Clock()
        self.ledger = Ledger(config, live=True, has_account=has_account)
        self.history: list[Entry] = []
        self._db = database.connect(self.path, PATIENCE)
        with database.faults(self.path):
            self.meta = database.read_meta(self._db)
            if "clock" in self.meta:
                self.clock.resume(self.meta["clock"])
        self.ledger.policy.set_answers(self.meta.get("names", {}))

    def load(self, addresses: Collection[str]) -> None:
        with database.faults(self.path):
            database.load(self._db, self.ledger, addresses if len(addresses) <= _FEW else None)

    def save(self, **meta: Any) -> None:
        meta["clock"] = self.clock.reading()
        batch = {"rows": database.changes(self.ledger), "meta": meta, "history": self.history}
        with database.faults(self.path):
            database.save(self._db, [batch])
        self.history = []

    def note_unblock(self, target: str, why: str) -> None:
        self.history.append(Entry(time.time(), UNBLOCK, target, rule=why))
        self._log.info(f"unblocked {target}: {why}")

    def _load_blocks(self) -> None:
        """All of them, and all that can leave a hole in one."""
        with database.faults(self.path):
            database.load(self._db, self.ledger, tables=("blocks", "logins", "allowed"))

    def lift_void(self) -> list[str]:
        """Lifts the blocks that the rulebook has overtaken, and names them."""
        self._load_blocks()
        now, ledger = self.clock.now(), self.ledger
        rows = ledger.blocks.rows.items()
        lifted = [target for target, block in rows if ledger.why_void(target, block, now)]
        self.load(lifted)
        for target in lifted:
            if why := ledger.lift_if_void(target, now):
                self.note_unblock(target, why)
        if lifted:
            self.save()
        return lifted

    def fit(self, changed: Collection[str]) -> tuple[Pieces, set[str]]:
        """What the firewall is to hold, and the entries to send it after some blocks changed."""
        self._load_blocks()
        now, pieces, stale = self.clock.now(), Pieces(self.ledger), set[str]()
        pieces.load(self.meta.get("pieces", {}))
        for target in {*changed, *pieces.of, *self.ledger.blocks.rows}:
            old = pieces.entries(target)
            if pieces.fit(target, now) or target in changed:
                stale.update(old, pieces.entries(target))
        return pieces, stale

    def sweep(self) -> list[str]:
        """Expires and caps the tables, as the daemon does in memory. Names the blocks dropped."""
        now, db, tables = self.clock.now(), self._db, self.ledger.tables
        marks = ",".join("?" * len(BY_HAND))
        ended = "SELECT target FROM blocks WHERE until <= ?"
        surplus = (
            f"SELECT target FROM blocks WHERE origin NOT IN ({marks}) "
            "ORDER BY until DESC LIMIT -1 OFFSET ?"
        )
        with database.faults(self.path), db:
            rows = {
                *db.execute(ended, [now]),
                *db.execute(surplus, [*BY_HAND, tables["blocks"].cap]),
            }
            db.executemany("DELETE FROM blocks WHERE target = ?", rows)
            for name in tables.keys() - {"blocks"}:
                stalest = f"SELECT rowid FROM {name} ORDER BY rowid DESC LIMIT -1 OFFSET ?"
                query = f"DELETE FROM {name} WHERE until <= ? OR rowid IN ({stalest})"
                db.execute(query, [now, tables[name].cap])
        return sorted(target for (target,) in rows)

    def close(self) -> None:
        self._db.close()
