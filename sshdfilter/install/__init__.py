"""Hands sshd's service to the filter and back. `plan` only looks, and `change` acts."""
