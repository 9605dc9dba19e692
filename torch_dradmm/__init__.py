"""DR-ADMM for PyTorch: imaging and signal recovery with a checkable optimality certificate.

Names load on first use, so that the command line can answer `--help` without importing torch.
"""

import sys as _sys

from lazy_loader import attach_stub as _attach_stub

from ._moved import FormerNames as _FormerNames

__version__ = "0.1.0"
__getattr__, __dir__, __all__ = _attach_stub(__name__, __file__)
_sys.meta_path.insert(0, _FormerNames())
