"""Picture and kernel files, with their metadata."""
