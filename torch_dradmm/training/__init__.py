"""Training of the shipped priors; `dradmm train` is its interface."""
