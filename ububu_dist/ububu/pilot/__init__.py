"""The pilot: short experiments before the run, which choose the settings that the job leaves out.

The pilot has its own random stream, and no estimate reuses its chains. A "map" is a `Geometry`, the change of
variables from z to x. A "probe" is a measurement that runs on a worker. A "trial" is a short run of levels 0
to 2. Seconds are counted, not measured, except for `minutes` and a slow solver, callback or Stan program.
"""
