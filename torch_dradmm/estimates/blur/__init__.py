"""Finding the kernel of a photograph. Pictures here are grey `(H, W)`, and kernels `(h, w)`."""
