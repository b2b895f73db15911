"""Models whose log density is a prior plus a sum over many rows of data.

`split.py` finds the rows in the operations that JAX traces from a model. `target.py` evaluates the density in
blocks of rows. `surrogate.py` is a cheap density that is close to it, and gives minibatch gradients.
"""
