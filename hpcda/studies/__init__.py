"""Many runs at once: sweeps, scaling studies and feasibility."""
