"""The ledger and the history on disk."""
