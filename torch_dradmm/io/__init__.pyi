from .picture import Picture
from .reading import read, read_psf
from .writing import write

__all__ = ["Picture", "read", "read_psf", "write"]
