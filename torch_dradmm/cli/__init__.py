"""The `dradmm` command. Nothing here is a public Python interface."""
