"""Run every benchmark, each in a process of its own, with the arguments given."""

import subprocess
import sys

COSTS = ("speed", "scaling", "memory", "launches", "training", "networks", "schedules")
RESULTS = ("optimality", "quality", "photographs", "blind", "handheld", "varying_blur")
RESULTS += ("recipes", "instruments", "signals", "programmes")

for name in COSTS + RESULTS:
    subprocess.run([sys.executable, "-m", f"benchmarks.{name}", *sys.argv[1:]], check=True)
subprocess.run([sys.executable, "-m", "benchmarks.cone_beam"], check=True)
