"""UBUBU (Chada, Leimkuhler, Paulin and Whalley): coupled chains, their estimator, and their tuning.

Chains move in whitened coordinates z. The "whitening" A gives w = centre + A z, and an optional nonlinear
"transform" takes w to the model's parameters x. U is the potential, and g is its gradient in z. The "outputs"
f are the quantities to estimate; those that the model computes from w are "derived".
"""
