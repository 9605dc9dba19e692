"""The other solvers, each driven one iteration at a time."""
