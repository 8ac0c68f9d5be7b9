"""Drafts the settings of an analysis from a user's files, for `hpcda init`."""
