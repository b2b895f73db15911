"""The transport: a nonlinear map, x = T(A z), that makes a hierarchical posterior nearly Gaussian.

*Scalars* are the hyperparameters and fixed effects. *Drivers* are the few scalars that most change the
curvature of other coordinates, as a group scale does. All other coordinates are *groups*, in layers of about
one array each. T maps the scalars first, and then each layer given everything before it. `fitting.py`:

1. finds the scalars and the layers, from third derivatives at earlier draws (`roles.py`);
2. alternates a least-squares fit (`first_guess.py`) with HMC in that map, until two rounds agree;
3. improves the map with Adam (`descent.py`), runs HMC in it, and goes back to 2 if the chains move far;
4. checks the result (`soundness.py`), and measures the variance that chains cannot reach (`funnels.py`).
"""
