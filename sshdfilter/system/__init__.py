"""What the operating system provides: the loop, child processes, the log, the clock."""
