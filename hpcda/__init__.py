"""MPI-parallel data assimilation with nonlinear particle filters."""
