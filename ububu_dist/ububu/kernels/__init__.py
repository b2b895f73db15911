"""The chains themselves, in JAX. This folder does not depend on Ray, files or the estimator.

- A chain at level l has the step size h = h_0/2^l. Lengths are in "units", each of time h_0.
- A "ladder" is a set of chains at consecutive levels that share one Brownian path, and so stay close.
- A "rung" is one chain of a ladder. Rung 0 is the coarsest.
- A "kick" subtracts h·g from the velocity. One UBU step is an exact flow, a kick, and another flow.
- A kick is "tamed" if it was scaled down, so that no entry exceeds `kick_limit`.
- The "window" is the time after burn-in, over which the outputs are averaged.
"""
