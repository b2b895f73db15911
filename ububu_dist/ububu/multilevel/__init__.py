"""The multilevel estimator, in NumPy. This folder does not depend on JAX, Ray or files.

- D_l is the average of an output at level l+1 minus its average at level l, in one ladder.
- The estimate is a sum of independent "terms". Term "0" is the average at level 0, "0-1" is D_0, and so on.
  The last term, the "tail", is D_L and a random set of deeper differences, which remove the remaining bias.
- A "replicate" is one complete, independent copy of the estimator: N ladders for term "0", about c_N·N/φ_N^l
  for each D_l, and one tail. A run pools R replicates. In this folder a "chain" is one whole ladder.
"""
