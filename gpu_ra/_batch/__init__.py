"""Many independent jobs: as one batch on this process's device, or on any executor."""

from gpu_ra._batch.job import Job, JobFailure

__all__ = ["Job", "JobFailure"]  # released pickles know them by this module
