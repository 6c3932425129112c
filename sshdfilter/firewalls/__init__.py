"""Firewall back ends, a file each."""
