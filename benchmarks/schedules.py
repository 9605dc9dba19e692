"""Iterations of each schedule of μ, with β and θ fixed and equal."""

from .common import arguments, table
from .problems import PROBLEMS, iterations

if __name__ == "__main__":
    arguments(__doc__)
    schedules = ("paper", "none", "adaptive")
    table(
        "schedules",
        ("problem", *schedules),
        ((p, *(iterations(p, s) for s in schedules)) for p in PROBLEMS),
    )
