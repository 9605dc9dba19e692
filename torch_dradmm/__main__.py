"""`python -m torch_dradmm`, which is how `torchrun -m` starts the command."""

from .cli.main import main

if __name__ == "__main__":
    raise SystemExit(main())
