"""The space of an experiment's state: the model's own description, and `[variables]`."""

from dataclasses import replace
from pathlib import Path

from hpcda.errors import InputError
from hpcda.models.base import Model, grid_of
from hpcda.settings.tables import Settings
from hpcda.space.options import VariableOptions, require_known
from hpcda.space.rectangle import rectangular
from hpcda.space.state import Space
from hpcda.space.template import templated


def space_of(model: Model, settings: Settings, folder: Path) -> Space:
    """Paths in the settings start at `folder`."""
    if model.template is not None:
        space = templated(model.template, settings.variables)
    else:
        plain = rectangular(grid_of(model))
        require_known(settings.variables, [one.name for one in plain.variables], "variables")
        variables = [
            replace(one, **settings.variables.get(one.name, VariableOptions()).traits(one.name))
            for one in plain.variables
        ]
        space = Space.of(variables, plain.rectangle)
    if not any(variable.analysed for variable in space.variables):
        raise InputError("[variables]: with analyse = false for all, nothing is left to analyse.")
    return space
