"""The socket through which commands reach the daemon."""
