"""What a worker does: compile kernels for a model, and run tasks and the pilot's probes with them.

A "batch" is a set of ladders that step together, and a "lane" is one ladder's place in the batch's arrays. A
time is "counted" if it is predicted from the model's operations. Unlike a timing, a count is reproducible.
"""
