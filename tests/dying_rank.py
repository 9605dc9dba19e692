"""The command, in which the rank that writes c.png is killed halfway through it."""

import os
import signal

from torch_dradmm.cli.batch import output
from torch_dradmm.cli.main import main

if __name__ == "__main__":
    write = output.write_pictures

    def dying(path, picture, kind):
        if "c.png" in path.name:
            path.write_bytes(b"half")
            os.kill(os.getpid(), signal.SIGKILL)
        return write(path, picture, kind)

    output.write_pictures = dying
    raise SystemExit(main())
