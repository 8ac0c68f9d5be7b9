"""The hybrid filter. docs/hybrid.md derives it, with one section for each of these modules."""

from hpcda.filters.local.hybrid.filter import Hybrid

__all__ = ["Hybrid"]
