"""The pure middle, from record to decision: it is handed the time and does no I/O."""
