"""`make gpu`: the tests on a device, then `dradmm check`, then the benchmark.

Each part runs even if another has failed, and is ended when its share of eight minutes is up.
"""

import argparse
import importlib.util
import os
import subprocess
import sys

from torch_dradmm.cli.ranks import choose_device


def parts(device):
    """Each one's name, arguments for Python, and seconds."""
    workers = ["-n", str(min(os.cpu_count(), 12)), "--dist", "worksteal"]
    tests = ["tests", "-q", "--device", device, *workers * bool(importlib.util.find_spec("xdist"))]
    return [
        ("the tests", ["-m", "pytest", *tests], 250),
        ("dradmm check", ["-m", "torch_dradmm", "check", "--device", device], 80),
        ("the benchmark", ["-m", "benchmarks.gpu", "--device", device], 140),
    ]


def outcome(arguments, seconds):
    try:
        failed = subprocess.run([sys.executable, *arguments], timeout=seconds).returncode
    except subprocess.TimeoutExpired:
        return f"not finished after {seconds} s; run it alone with python {' '.join(arguments)}"
    return "failed" if failed else "passed"


def main(argv=None):
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--device", default="cuda")
    device = parser.parse_args(argv).device
    try:
        choose_device(device)
    except ValueError as error:
        sys.exit(f"make gpu needs a GPU: {str(error).split(';')[0]}. make test needs none.")
    outcomes = {name: outcome(*rest) for name, *rest in parts(device)}
    for name, result in outcomes.items():
        print(f"{name}: {result}")
    return int(set(outcomes.values()) != {"passed"})


if __name__ == "__main__":
    sys.exit(main())
