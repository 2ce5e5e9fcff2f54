"""Run many jobs: on threads, in lockstep on a device, or on a Dask cluster."""
