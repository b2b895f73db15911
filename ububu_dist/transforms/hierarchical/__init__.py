"""A nonlinear change of variables, x = T(w), that makes a hierarchical posterior nearly Gaussian."""
