"""A job: its options, its TOML file, and the check that it matches a stored run. Loads no JAX."""

from ububu_dist.job.options import Estimator, Job, Resources, Settings

__all__ = ["Estimator", "Job", "Resources", "Settings"]
