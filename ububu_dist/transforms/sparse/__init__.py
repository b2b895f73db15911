"""A sparse Hessian on the host: its pattern, its entries and its factor, from gradients alone."""
