"""The trained round that improves a kernel. `blind` runs it from coarse to fine."""
