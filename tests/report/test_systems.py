import numpy as np
import pytest

import hpcda
from hpcda.report.drawing import styled
from hpcda.report.system_figures import front_picture, turbulence_pictures
from hpcda.report.systems import front_errors, spectrum


def test_the_front_error_is_taken_at_the_left_front_alone():
    x = np.arange(200) / 200
    truth = np.array([(x < 0.3) + 5.0 * (x < 0.8), (x < 0.1) + 5.0 * (x < 0.8)])
    mean = truth + np.where(np.abs(x - 0.3) < 0.05, 2, 7)
    assert front_errors({"x": x, "truth": truth, "analysis_mean": mean}).tolist() == [2, 7]


def test_white_noise_has_a_flat_spectrum_at_its_own_sampling_rate():
    noise = 0.3 * np.random.default_rng(0).normal(size=20000)
    frequencies, density = spectrum(2 * np.arange(20000), noise, 0.05)
    assert frequencies[-1] == pytest.approx(5, rel=0.01)
    assert density.mean() == pytest.approx(0.09 / 5, rel=0.05)


def test_the_figures_show_the_runs_numbers():
    sonic = hpcda.run("turbulence-pointwise", overrides={"cycles": 40}).to_xarray()
    fronts = hpcda.run("burgers-nested", overrides={"cycles": 2, "ensemble.size": 10}).to_xarray()
    with styled():
        record, _ = turbulence_pictures(sonic, 0.05)
        picture = front_picture({"nest": [fronts]})
    lines = {line.get_label(): line.get_ydata() for line in record.figure.axes[6].lines}
    assert np.array_equal(lines["clean"], sonic.truth[:, 3, 0])
    assert np.array_equal(lines["filtered"], sonic.analysis_mean[:, 3, 0])
    assert np.array_equal(picture.figure.axes[2].lines[0].get_ydata(), front_errors(fronts))
