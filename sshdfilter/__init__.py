"""Stands in sshd's place and blocks password guessers. No module here is a public interface."""

__version__ = "2.1.0"
