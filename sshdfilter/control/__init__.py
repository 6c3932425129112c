"""How commands reach the daemon, or with none running the stored state."""
