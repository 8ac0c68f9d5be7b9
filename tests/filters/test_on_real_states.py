"""The global filters on states with land, levels and a carried variable."""

import numpy as np
import pytest
import xarray as xr

import hpcda
from hpcda.filters import FILTERS, TIED_FILTERS
from hpcda.filters.base import Filter
from hpcda.numerics.correlation import soar
from tests import states

NOISE = {"variance": 1e-6, "correlation": "soar", "length": "3000 km"}
REFUSED = {
    "nested": "needs model.name = 'burgers'",
    "pointwise": "needs model.name = 'langevin'",
    "implicit": "would change the variables that are not analysed",
}


class Tagged(states.Ocean):
    """`tke` never changes, and differs between members. It records each step's."""

    seen = None

    def step(self, states, time):
        tags = states["tke"].copy()
        super().step(states, time)
        states["tke"][...] = tags
        self.seen.append((time, tags[:, np.isfinite(tags[0])]))


def tagged(name, **options):
    experiment = states.ocean(name, 6, **options)
    experiment["model"] = {"name": Tagged, "nlon": 6, "nlat": 4}
    experiment["variables"]["tke"]["std"] = 1.0
    return experiment | {"noise": NOISE}


@pytest.mark.parametrize("name", FILTERS | TIED_FILTERS)
def test_each_filter_leaves_a_carried_variable_with_its_member_or_is_refused(name, monkeypatch):
    from hpcda.experiment.assembly import assemble
    from hpcda.experiment.driver import prepare
    from hpcda.experiment.loop import Loop
    from hpcda.settings.loading import load

    monkeypatch.setattr(Tagged, "seen", [])
    if name in REFUSED:
        with pytest.raises(hpcda.InputError, match=f"filter '{name}'.*{REFUSED[name]}"):
            prepare(assemble(load(tagged(name))), 1, 1)
        return
    cycle, checked = Loop.cycle, []

    def watched(loop):
        ensemble = loop.ensemble
        part = dict((one.name, part) for one, part in ensemble.space.parts())["tke"]
        before = ensemble.states[:, part].copy()
        cycle(loop)
        ancestors = np.arange(6) if ensemble.ancestors is None else ensemble.ancestors
        np.testing.assert_array_equal(ensemble.states[:, part], before[ancestors])
        checked.append(np.ptp(before, axis=0).min())

    monkeypatch.setattr(Loop, "cycle", watched)
    assert np.isfinite(hpcda.run(tagged(name)).summary["rmse"])
    assert len(checked) == 2
    assert checked[0] > 0
