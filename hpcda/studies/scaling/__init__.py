"""Scaling studies: measured points, and a projection beyond them."""
