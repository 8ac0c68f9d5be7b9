"""Unattended use: cycling in windows of time, and jobs for SLURM."""
