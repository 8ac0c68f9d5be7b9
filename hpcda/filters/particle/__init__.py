"""Particle filters with one weight for each whole state."""
