"""The firewall: an enforcer that drives one back end, and the cutting of open connections."""
