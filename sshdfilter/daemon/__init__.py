"""The live driver: one loop that joins sources, the core, the firewall, mail and state."""
