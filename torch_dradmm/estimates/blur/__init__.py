"""Finding the blur of a photograph: propose kernels, score them place by place, refine the best."""
