"""Short programs that each write a figure to out/. Run one with `python -m demos.NAME`."""
