"""Picture files with what they say about their pixels, as the command reads and writes them.

Names load on first use, so that `dradmm --help` can list the formats without importing torch.
"""

from lazy_loader import attach_stub as _attach_stub

__getattr__, __dir__, __all__ = _attach_stub(__name__, __file__)
