"""Point-spread functions. Each is centred, has odd sizes and sums to 1."""

from .optics import widefield
from .shapes import disk, gaussian, motion

__all__ = ["disk", "gaussian", "motion", "widefield"]
