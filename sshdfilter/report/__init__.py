"""What happened, summed up: as JSON, as tables, and as a page with plots."""
