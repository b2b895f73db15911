"""The sparse map, for a large latent field with a sparse Hessian. It is fitted from gradients alone.

The *border* is the few parameters whose rows of the Hessian are dense, and the *scales* are those that change
the others' curvature. The field and the rest of the border are the *latent* parameters. The steps are:

1. Find these sets, and the Hessian's nonzero entries (`structure.py`, `pattern.py`).
2. Factorise the Hessian, for the latent parameters' Gaussian given the scales (`factor.py`).
3. Find the mode of the scales' marginal by Laplace's method, as INLA does (`marginal.py`).
4. Repeat 2 at a few values of the scales, the *design*, and interpolate by cubic splines (`following.py`).
5. Run HMC in the resulting map (`field.py`), in place of the warm-up (`fitting.py`).
"""
