"""The job: its options, its file, and how it is known again. Loads no JAX."""

from ububu_dist.job.options import Estimator, Job, Resources, Settings

__all__ = ["Estimator", "Job", "Resources", "Settings"]
