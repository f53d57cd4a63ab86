"""Workers, executors, MPI and the run store: jobs in, results out."""
