import numpy as np
import pytest

from hpcda.models.barotropic import Barotropic
from hpcda.models.base import Model
from hpcda.models.channel import Channel
from hpcda.models.conformance import Doubt, check_model
from hpcda.models.linear import Linear
from hpcda.models.lorenz63 import Lorenz63
from hpcda.models.lorenz96 import Lorenz96


class Sound(Model):
    shape, dt, rate = (5,), 0.1, 0.1
    batched_parameters = ("rate",)

    def step(self, states, time):
        states += np.reshape(self.rate, (-1, 1)) * np.roll(states, 1, 1) ** 2

    def adjoint(self, states, cotangents, time):
        return cotangents + 2 * self.rate * states * np.roll(cotangents, -1, 1)

    def constrain(self, states):
        np.maximum(states, 0, out=states)


def in_place(function):
    return lambda self, states, *_: np.copyto(states, function(self, states))


def remembering(self, states):
    self.calls = getattr(self, "calls", 0) + 1
    return states + self.calls


FAULTS = [
    ({"shape": 5}, "`shape`"),
    ({"dt": 0}, "`dt`"),
    ({"step": Model.step}, "no method step"),
    ({"fields": ("u", "v")}, "`fields`"),
    ({"periodic": (True, False)}, "`periodic`"),
    ({"coordinates": {"x": np.arange(4)}}, "`coordinates`"),
    ({"initial": lambda self, draws: draws[0]}, "`initial`"),
    ({"step": lambda self, states, time: states + 1}, "returns new states"),
    ({"step": lambda self, states, time: None}, "unchanged"),
    ({"step": lambda self, states, time: 1 / 0}, "`step` raised ZeroDivisionError"),
    ({"step": in_place(lambda self, x: x + np.inf)}, "not finite"),
    ({"step": in_place(lambda self, x: np.roll(x, 1))}, "mixes the members"),
    ({"step": in_place(lambda self, x: x + 1 + 1e-15 * len(x))}, "rounds differently"),
    ({"step": in_place(lambda self, x: x + np.random.default_rng().random())}, "two answers"),
    ({"step": in_place(remembering)}, "two answers"),
    ({"constrain": lambda self, states: states.clip(0)}, "`constrain` returns"),
    ({"constrain": in_place(lambda self, x: x / 2)}, "already constrained"),
    ({"constrain": in_place(lambda self, x: x - x.min())}, "`constrain` mixes"),
    ({"adjoint": lambda self, x, v, time: v + 0.2 * np.roll(x * v, 1, 1)}, "dot test"),
    ({"adjoint": lambda self, x, v, time: 1.001 * Sound.adjoint(self, x, v, time)}, "dot test"),
    ({"adjoint": lambda self, x, v, time: None}, "states' shape"),
    ({"batched_parameters": ("speed",)}, "'speed'"),
    (
        {"step": in_place(lambda self, x: x + self.rate), "adjoint": Model.adjoint},
        "its own value of 'rate'",
    ),
]


@pytest.mark.parametrize(("members", "words"), FAULTS)
def test_each_fault_gives_one_finding(members, words):
    [finding] = check_model(type("Faulty", (Sound,), members)())
    assert words in finding
    assert isinstance(finding, Doubt) == (words in ("unchanged", "rounds differently"))


@pytest.mark.parametrize(
    "model", [Sound(), Linear(), Linear([[1, 2], [0, 1]]), Lorenz63(), Lorenz96(), Channel()]
)
def test_sound_models_pass(model):
    assert check_model(model) == []


def test_given_states_are_used_and_left_alone():
    states = np.random.default_rng(0).standard_normal((2, 16, 16)).astype(np.float32)
    kept = states.copy()
    assert check_model(Barotropic(16, order=2), states) == []
    assert np.array_equal(states, kept)
    assert "unchanged" in check_model(Barotropic(16), 0 * states)[0]
