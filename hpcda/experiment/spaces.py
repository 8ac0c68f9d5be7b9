"""The space of an experiment's state: the model's own description, and `[variables]`."""

from pathlib import Path

from hpcda.models.base import Model, grid_of
from hpcda.settings.tables import Settings
from hpcda.space.rectangle import rectangular
from hpcda.space.state import Space


def space_of(model: Model, settings: Settings, folder: Path) -> Space:
    """Paths in the settings start at `folder`."""
    return rectangular(grid_of(model))
