"""Quadratic programmes: `QP`, with its scaling, its polish and its gradient."""
