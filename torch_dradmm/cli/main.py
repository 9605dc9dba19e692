"""The entry point."""

from __future__ import annotations

import logging
import sys
from collections.abc import Sequence

from .arguments import parser
from .messages import one_line


def main(argv: Sequence[str] | None = None) -> int:
    """Return 0 on success, 1 if some files failed or did not converge, 2 if nothing ran."""
    options = parser().parse_args(argv)
    logging.getLogger("tifffile").setLevel(logging.CRITICAL)  # its errors are raised as well
    try:
        from .ranks import joined_ranks

        with joined_ranks(options.device) as ranks:
            if options.command == "train":
                from .train import train

                return train(options, ranks)
            if options.command == "check":
                from .check import check

                return check(options, ranks.device)
            if options.command in ("ct", "mri"):
                from .scans.slices import reconstruct_scans

                return reconstruct_scans(options, ranks)
            from .batch.pictures import restore_pictures

            return restore_pictures(options, ranks)
    except KeyboardInterrupt:
        again = "Run it again" if options.command in ("train", "check") else "Add --resume"
        print(f"dradmm: interrupted. {again} to do what is left.", file=sys.stderr)
        return 130
    except Exception as error:  # a user gets one line, whatever went wrong
        print(f"dradmm: {one_line(error, options)}", file=sys.stderr)
        return 2
