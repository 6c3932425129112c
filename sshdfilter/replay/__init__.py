"""Runs old logs through the daemon's own core, on the logs' clock, and touches nothing."""
