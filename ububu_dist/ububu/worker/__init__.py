"""What a worker does: build kernels for a model, and run tasks and pilot probes on them."""
