"""Block lists: ours and those of other tools, one file a format."""
