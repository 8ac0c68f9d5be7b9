"""Random streams, FFT plans, covariances and linear solvers."""
