"""All reading and writing: observations, start files, results and checkpoints."""
