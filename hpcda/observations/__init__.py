"""Operators, error laws, quality control and readers."""
