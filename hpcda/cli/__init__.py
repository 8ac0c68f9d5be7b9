"""The commands: each parses and prints, nothing else."""
