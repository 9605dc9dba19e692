"""Run every benchmark, each in a process of its own, with the arguments given."""

import subprocess
import sys

for name in ("speed", "scaling", "memory", "training", "schedules", "quality", "recipes"):
    subprocess.run([sys.executable, "-m", f"benchmarks.{name}", *sys.argv[1:]], check=True)
