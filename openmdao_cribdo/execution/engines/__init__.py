"""Where blocks of samples are run: here, in worker processes, on an executor, or on MPI ranks."""
