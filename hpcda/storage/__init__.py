"""Results and checkpoints."""
