"""Whitenings: linear maps A with A Aᵀ close to the posterior covariance. `basic.py` has their interface.

The warm-up (`warmup.py`) runs eight HMC chains in rounds. Each round's draws and gradients give the next
round's low-rank metric (`metric.py`), until every parameter has an ESS of 200.

The Laplace Gaussian (`laplace.py`) needs no draws. It finds the mode (`mode.py`), factorises the Hessian
there (`curvature.py`), and refuses a point that is no true mode (`checks.py`).
"""
