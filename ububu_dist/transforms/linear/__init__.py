"""Linear maps A with A Aᵀ close to the posterior covariance, behind one interface."""
