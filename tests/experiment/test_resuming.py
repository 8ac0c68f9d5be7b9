import json
from dataclasses import dataclass, field
from functools import partial

import numpy as np
import pytest

import hpcda
from hpcda.experiment.assembly import assemble
from hpcda.settings.loading import load
from hpcda.settings.resuming import refuse_changes
from tests.cases import ring


class Law:
    def __init__(self, power):
        self.power = power


def decay(default=(0.9, 0.9)):
    """A user's model, as it is after each edit of its default."""

    class Decay(hpcda.Model):
        shape, dt = (2,), 1.0

        def __init__(self, rates=default, **more):
            pass

        def step(self, states, time):
            states *= 0.9

    return Decay


def tempered(default=(0.5, 0.5)):
    @dataclass(kw_only=True)
    class Tempered(hpcda.ParticleFilter):
        rates: object = field(default_factory=lambda: default)

    return Tempered


def stored(tables):
    return json.loads(json.dumps(assemble(load(ring() | tables)).resolved))


def resume(old, tables):
    refuse_changes(old, assemble(load(ring() | tables)).resolved, "out")


def long_array(middle):
    return np.where(np.arange(3000) == 1500, middle, 0.0)


PAIRS = [
    (lambda: (0.9, 0.9), (-0.1, 0.1)),
    (lambda: [[1, 2], [3, float("nan")]], [[1, 2], [3, 4]]),
    (lambda: {"a": 1}, {"a": 1, "b": 2}),
    (lambda: {"a": {"b": 1, "c": None}}, {"a": {"b": 1}}),
    (lambda: long_array(1), long_array(2)),
    (lambda: {"u", "v", "w"}, {"u", "v"}),
    (lambda: Law(2), Law(3)),
    (lambda: partial(pow, 2), partial(pow, 3)),
    (lambda: np.float32(0.5), np.float32(0.25)),
]


@pytest.mark.parametrize("first, second", PAIRS)
@pytest.mark.parametrize("section, make", [("model", decay), ("filter", tempered)])
def test_any_other_value_or_default_is_refused_by_name(section, make, first, second):
    old = stored({section: {"name": make(first())}})
    resume(old, {section: {"name": make(first())}})
    for table in ({"name": make(second)}, {"name": make(first()), "rates": second}):
        with pytest.raises(hpcda.InputError, match=rf"{section}\.rates"):
            resume(old, {section: table})


@pytest.mark.parametrize("section", ["model", "truth"])
@pytest.mark.parametrize(
    "before, now", [({}, {"k": 1}), ({"k": {"a": 1}}, {"k": {"a": 1, "b": 1}})]
)
def test_a_key_that_comes_or_goes_is_refused(section, before, now):
    def tables(keys):
        model = {"name": decay()}
        return {"model": model | keys} if section == "model" else {"model": model, "truth": keys}

    for old, new in ((before, now), (now, before)):
        with pytest.raises(hpcda.InputError, match=rf"{section}\.k"):
            resume(stored(tables(old)), tables(new))


def test_the_defaults_of_the_truths_own_class_count():
    def tables(default):
        return {"model": {"name": "lorenz63"}, "truth": {"name": slow(default)}}

    def slow(default):
        class Slow(hpcda.Model):
            shape, dt = (3,), 0.01

            def __init__(self, rate=default):
                pass

            def step(self, states, time):
                pass

        return Slow

    resume(stored(tables(1)), tables(1))
    with pytest.raises(hpcda.InputError, match=r"truth\.rate \(was 1, now 2\)"):
        resume(stored(tables(1)), tables(2))


def test_a_key_that_an_older_checkpoint_lacks_passes_only_at_its_default():
    tables = {"model": {"name": decay()}}
    old = stored(tables)
    del old["model"]["rates"], old["observations"]["nugget"], old["filter"]["jitter"]
    resume(old, tables)
    resume(old, {"model": {"name": decay(), "rates": [0.9, 0.9]}})
    for key, value in (("model.rates", [1, 1]), ("observations.nugget", 0.2), ("filter.jitter", 1)):
        with pytest.raises(hpcda.InputError, match=f"{key} \\(was unset"):
            refuse_changes(old, assemble(load(ring() | tables, {key: value})).resolved, "out")


def test_an_argument_that_the_users_class_has_gained_is_refused():
    tables = {"model": {"name": decay(0.5)}}
    old = stored(tables)
    del old["model"]["rates"]
    with pytest.raises(hpcda.InputError, match=r"model\.rates \(was unset, now 0.5\)"):
        resume(old, tables)


def test_a_new_key_of_the_readers_is_left_to_the_fingerprint_where_there_is_one():
    old = stored({"observations": {"file": "y.csv"}})
    del old["observations"]["good_flags"]
    tables = {"observations": {"file": "y.csv", "good_flags": [1]}}
    resume(old, tables)
    cycling = {"cycling": {"window": 2}}
    with pytest.raises(hpcda.InputError, match=r"observations\.good_flags"):
        resume(old | cycling, tables | cycling)


def test_a_run_refuses_another_model_and_goes_on_with_its_own(tmp_path):
    experiment = ring() | {"model": {"name": decay()}}
    hpcda.run(experiment, tmp_path)
    with pytest.raises(hpcda.InputError, match=r"model\.rates \(was \[0.9, 0.9\], now \[-0.1"):
        hpcda.run(experiment, tmp_path, resume=True, overrides={"model.rates": [-0.1, 0.1]})
    assert (
        hpcda.run(experiment, tmp_path, resume=True, overrides={"cycles": 6}).summary["cycles"] == 6
    )
