"""A private network with a real sshd and a real ssh, for `selftest` and the end-to-end tests."""
