"""The method of the paper: coupled chains, their multilevel estimator, and the pilot that tunes them."""
