"""`dradmm ct` and `dradmm mri`."""
