"""The loop: its state, its phases, how it ends and what it reports."""
