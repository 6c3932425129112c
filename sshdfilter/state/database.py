"""The SQLite file: its schema, and reading and writing the ledger.

`PRAGMA user_version` is the schema's version. A file that is corrupt or of a later version is
never written to. One of an earlier version is read as it is and upgraded by the first write, so
that a command which only reads never takes the file from an older daemon that still runs.

It keeps the rollback journal: a file in WAL mode cannot be read on a full disk.
"""

from __future__ import annotations

import json
import os
import sqlite3
import time
from collections.abc import Iterable, Iterator, Mapping, Sequence
from contextlib import contextmanager
from typing import Any

from sshdfilter.addresses import Network
from sshdfilter.core.ledger import Ledger
from sshdfilter.core.options import Options
from sshdfilter.core.tables import Allowance, Block, Failure, Offence, Tally, Visits
from sshdfilter.errors import Fault
from sshdfilter.state.history import MOST_ENTRIES, OLDEST, Entry

VERSION = 2

# `until` is on the clock of meta's `clock` row, and infinite for what never ends.
_COUNTS = """CREATE TABLE IF NOT EXISTS {} (target TEXT PRIMARY KEY, until REAL NOT NULL,
    failures TEXT NOT NULL)"""
_NEW_COUNTS = ("separate_counts", "network_counts")  # in format 2
_SCHEMA = f"""
BEGIN IMMEDIATE;
CREATE TABLE IF NOT EXISTS meta (key TEXT PRIMARY KEY, value TEXT NOT NULL);
CREATE TABLE IF NOT EXISTS blocks (target TEXT PRIMARY KEY, until REAL NOT NULL,
    seconds REAL NOT NULL, origin TEXT NOT NULL, rule TEXT NOT NULL, reason TEXT NOT NULL,
    source TEXT NOT NULL, since REAL);
{";".join(map(_COUNTS.format, ("counts", *_NEW_COUNTS)))};
CREATE TABLE IF NOT EXISTS offences (target TEXT PRIMARY KEY, until REAL NOT NULL,
    blocks INTEGER NOT NULL);
CREATE TABLE IF NOT EXISTS visits (target TEXT PRIMARY KEY, until REAL NOT NULL,
    connections INTEGER NOT NULL, login REAL);
CREATE TABLE IF NOT EXISTS logins (target TEXT PRIMARY KEY, until REAL NOT NULL,
    connections INTEGER NOT NULL, login REAL);
CREATE TABLE IF NOT EXISTS allowed (target TEXT PRIMARY KEY, until REAL NOT NULL,
    since REAL NOT NULL DEFAULT 0);
CREATE TABLE IF NOT EXISTS history (id INTEGER PRIMARY KEY, time REAL NOT NULL, kind TEXT NOT NULL,
    address TEXT NOT NULL, user TEXT, attempts INTEGER NOT NULL, seconds REAL, rule TEXT);
CREATE INDEX IF NOT EXISTS history_address ON history (address);
PRAGMA user_version = {VERSION};
COMMIT;
"""
# The tables that gained the column `since` in format 2: its type, and its value for older rows.
_SINCE = {
    "blocks": ("REAL", "CASE WHEN until < 9e999 THEN until - seconds END"),
    "allowed": ("REAL NOT NULL DEFAULT 0", "0"),
}
_ENTRIES: dict[str, Any] = {
    "blocks": Block,
    "counts": Tally,
    "separate_counts": Tally,
    "network_counts": Tally,
    "offences": Offence,
    "visits": Visits,
    "logins": Visits,
    "allowed": Allowance,
}

# One transaction as plain JSON: `rows` maps table to target to entry (None deletes), `history`
# lists entries, `meta` maps key to value, and `forget` lists targets whose history goes.
Batch = Mapping[str, Any]


class StateFault(Fault):
    """The file cannot be used just now."""


class Unusable(StateFault):
    """The file is not one that this version may write to."""


def path_of(options: Options) -> str:
    return os.path.join(options.statedir, f"{options.chain}.sqlite")


@contextmanager
def faults(path: str) -> Iterator[None]:
    """Turns what goes wrong with the file into one line."""
    try:
        yield
    except OSError as error:
        raise StateFault(f"cannot use {path}: {error.strerror}") from error
    except sqlite3.OperationalError as error:
        if "no such" not in str(error) and "decode" not in str(error):
            raise StateFault(f"cannot use {path}: {error}") from error
        raise Unusable(_corrupt(path, error)) from error
    except (sqlite3.Error, ValueError, TypeError, KeyError) as error:
        raise Unusable(_corrupt(path, error)) from error


def _corrupt(path: str, error: Exception) -> str:
    return f"{path} is corrupt ({error}); move it away and restart to store blocks again"


def connect(path: str, timeout: float = 5) -> sqlite3.Connection:
    """Opens the file, and makes it if it is missing. Raises StateFault."""
    with faults(path):
        if not os.path.exists(path):
            os.makedirs(os.path.dirname(path) or ".", 0o700, exist_ok=True)
            os.close(os.open(path, os.O_CREAT | os.O_RDWR, 0o600))
        elif not os.access(path, os.R_OK):
            raise StateFault(f"cannot read {path}; run this as root")
        db = sqlite3.connect(path, timeout=timeout)
        try:
            _prepare(db, path)
        except BaseException:
            db.close()
            raise
        return db


def _prepare(db: sqlite3.Connection, path: str) -> None:
    version, tables = db.execute(
        "SELECT user_version, (SELECT count(*) FROM sqlite_master) FROM pragma_user_version"
    ).fetchone()
    if version > VERSION:
        raise Unusable(
            f"{path} has format {version} and this sshdfilter knows {VERSION}; "
            "upgrade sshdfilter, or move the file away and restart"
        )
    if version < 1:
        if tables:
            raise ValueError("it is another program's database")
        db.executescript(_SCHEMA)
    db.execute("PRAGMA cache_size = -256")


def _outdated(db: sqlite3.Connection) -> bool:
    return bool(db.execute("PRAGMA user_version").fetchone()[0] < VERSION)


def _upgrade(db: sqlite3.Connection) -> None:
    """From format 1, in the transaction of the write that follows."""
    db.execute("BEGIN IMMEDIATE")
    if _outdated(db):
        for name, (kind, value) in _SINCE.items():
            db.execute(f"ALTER TABLE {name} ADD COLUMN since {kind}")
            db.execute(f"UPDATE {name} SET since = {value}")
        for name in _NEW_COUNTS:
            db.execute(_COUNTS.format(name))
        db.execute(f"PRAGMA user_version = {VERSION}")


def read_meta(db: sqlite3.Connection) -> dict[str, Any]:
    return {key: json.loads(value) for key, value in db.execute("SELECT key, value FROM meta")}


def _holding(address: str) -> list[str]:
    """An address and every network that holds it."""
    whole = Network.of(address)
    return [str(whole.widened(prefix)) for prefix in range(whole.bits + 1)]


def _rows_of(db: sqlite3.Connection, query: str, targets: list[str]) -> Iterable[Sequence[Any]]:
    return db.execute(f"{query} WHERE target IN ({','.join('?' * len(targets))})", targets)


def load(
    db: sqlite3.Connection,
    ledger: Ledger,
    only: Iterable[str] | None = None,
    tables: Iterable[str] = _ENTRIES,
) -> None:
    """Fills the ledger, or adds `only` what bears on some addresses, and tracks its changes."""
    related = None if only is None else list(map(_holding, only))
    outdated = _outdated(db)
    for name in tables:
        table = ledger.tables[name]
        rows: Iterable[Sequence[Any]]
        # By name, since another process may upgrade the file between two of these queries.
        columns = list(_ENTRIES[name]._fields)
        if outdated and name in _SINCE:
            columns[-1] = _SINCE[name][1]
        query = f"SELECT target, {', '.join(columns)} FROM {name}"
        # An allowance may lie inside an address's network, so all of them bear on it.
        if outdated and name in _NEW_COUNTS:
            rows = ()
        elif related is None or name == "allowed":
            rows = db.execute(f"{query} ORDER BY rowid")
        else:
            rows = [row for targets in related for row in _rows_of(db, query, targets)]
        if _ENTRIES[name] is Tally:
            rows = ((t, until, _failures(text)) for t, until, text in rows)
        # Not `_make`, which at a Python call for each row is a third of the time to load.
        entry, new, pending = _ENTRIES[name], tuple.__new__, table.changed or set()
        found = {row[0]: new(entry, row[1:]) for row in rows if row[0] not in pending}
        found.update(table.rows)
        table.load(found)
        table.changed = pending
    ledger.allowed.index()  # now, and not while a guesser waits


def _failures(text: str) -> tuple[Failure, ...]:
    return tuple(Failure(*each) for each in json.loads(text))


def changes(ledger: Ledger, most: int | None = None) -> dict[str, dict[str, Any]]:
    """Takes the ledger's unsaved entries, blocks first, as a batch's `rows`."""
    rows = {}
    for name, table in ledger.tables.items():
        if table.changed:
            size = min(len(table.changed), most or len(table.changed))
            # Sorted, or `list` would show the blocks of one command in a different order each time.
            targets = sorted(table.changed.pop() for _ in range(size))
            rows[name] = {target: table.rows.get(target) for target in targets}
    return rows


def save(db: sqlite3.Connection, batches: Iterable[Batch]) -> None:
    """Writes all the batches or none. The caller adds `meta={"clock": clock.reading()}`."""
    with db:
        if _outdated(db):
            _upgrade(db)
        for batch in batches:
            for name, entries in batch.get("rows", {}).items():
                _save_table(db, name, entries)
            meta = [(key, json.dumps(value)) for key, value in batch.get("meta", {}).items()]
            db.executemany("REPLACE INTO meta VALUES (?, ?)", meta)
            # A judgement on no attempts adds nothing to the one before it.
            entries = [row for row in batch.get("history", ()) if Entry(*row).attempts]
            db.executemany("INSERT INTO history VALUES (NULL, ?, ?, ?, ?, ?, ?, ?)", entries)
            for target in batch.get("forget", ()):
                gone = [(address,) for address in _known(db, target, wider=False)]
                db.executemany("DELETE FROM history WHERE address = ?", gone)
        _trim_history(db)


def _save_table(db: sqlite3.Connection, name: str, entries: Mapping[str, Any]) -> None:
    gone = [(target,) for target, entry in entries.items() if entry is None]
    db.executemany(f"DELETE FROM {name} WHERE target = ?", gone)
    rows = [(target, *entry) for target, entry in entries.items() if entry is not None]
    if _ENTRIES[name] is Tally:
        rows = [(target, until, json.dumps(failures)) for target, until, failures in rows]
    marks = ",".join("?" * (1 + len(_ENTRIES[name]._fields)))
    db.executemany(f"REPLACE INTO {name} VALUES ({marks})", rows)


def _trim_history(db: sqlite3.Connection) -> None:
    db.execute("DELETE FROM history WHERE id <= (SELECT max(id) FROM history) - ?", [MOST_ENTRIES])
    oldest = "SELECT id FROM history ORDER BY id LIMIT 100"
    db.execute(f"DELETE FROM history WHERE id IN ({oldest}) AND time < ?", [time.time() - OLDEST])


def _known(db: sqlite3.Connection, target: str, wider: bool) -> list[str]:
    """The history's addresses and networks within a target, and if `wider` those around it."""
    network = Network.of(target)
    found = [str(network.widened(prefix)) for prefix in range(network.prefix)] if wider else []
    if "/" not in target:
        return [*found, target]
    for (address,) in db.execute("SELECT DISTINCT address FROM history").fetchall():
        inner = Network.of(address)
        if inner.prefix >= network.prefix and inner.overlaps(network):
            found.append(address)
    return found


def history(db: sqlite3.Connection, address: str | None = None) -> Iterator[Entry]:
    """Oldest first: everything, or what bears on one canonical address or network."""
    query = f"SELECT id, {', '.join(Entry._fields)} FROM history"
    rows: Iterable[Sequence[Any]]
    if address is None:
        rows = db.execute(f"{query} ORDER BY id")
    else:
        each = (db.execute(f"{query} WHERE address = ?", [a]) for a in _known(db, address, True))
        rows = sorted(row for cursor in each for row in cursor)
    return (Entry._make(row[1:]) for row in rows)
