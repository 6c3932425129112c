"""`connect`: the rulebook with no daemon, run once for each connection."""
