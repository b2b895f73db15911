"""Changes of variables that make a posterior close to a standard Gaussian, and the code that fits each.

Only this folder knows one kind of map from another. Other code uses `interface.py`, `geometry.py`, `fit.py`
and `maps.py`. Any fixed map leaves the estimate unbiased, so the choice of a map affects only the cost.
"""
