import json

import pytest

import hpcda
from hpcda.cli.main import main
from hpcda.parallel.communicator import connect
from hpcda.studies.papers import REPRODUCTIONS, select
from hpcda.studies.papers.bench import Bench, within
from hpcda.studies.papers.driver import reproduce, save

#: The start of each claim that the quick size settles, and whether it holds. The others are
#: near their bounds, or need the full size.
SETTLED = {
    "van-leeuwen-2011": {
        "40 variables: the observed": True,
        "50-step window: the observed": True,
        "50-step window: the unobserved": False,
        "1,000 variables: the observed": True,
        "The swarm covers": False,
    },
    "van-leeuwen-2017": {
        "Figure 5.4: the error": True,
        "Figure 5.4: the spread then": True,
        "Figure 5.4: the spread exceeds": True,
        "Figure 5.5": True,
    },
    "slivinski-table1": {"The forecast variances": True, "The forecast errors": False},
    "slivinski-table2": {"Up to": True, "It grows": True, "The values": False},
    "slivinski-figure1": {"The diagonal": True, "The skewness": True, "Not in the paper": True},
    "slivinski-figure2": {"The diagonal": True, "The skewness": True},
    "slivinski-filters": {"The prediction holds for `sir`": True},
    "slivinski-table5": {"The optimal proposal resamples": True, "With 10 and 20": True},
    "slivinski-figure4": {"The optimal proposal's": True},
    "slivinski-table6": {"With little": True, "With much": True, "The counts": False},
    "baehr-limit": {"`sir` tends": True, "`enkf` tends": True, "`enkf` does not": True},
    "baehr-weights": {"Classical": True, "Above 400": False, "It converges": False},
    "baehr-critical": {"With genetic selection, the N for tracking": False},
    "baehr-burgers": {"Both filters": True},
    "baehr-turbulence": {"Filtering lowers": True},
}


@pytest.mark.slow
@pytest.mark.parametrize("name", REPRODUCTIONS)
def test_the_quick_size_supports_the_documented_verdicts(name, tmp_path):
    bench = Bench(connect(), quick=True)
    outcome = reproduce(name, bench)
    for start, holds in SETTLED[name].items():
        (claim,) = (claim for claim in outcome.claims if claim.text.startswith(start))
        assert claim.holds == holds, claim
    save(name, outcome, bench, tmp_path)
    assert len(list(tmp_path.glob("*.png"))) == len(outcome.figures) + len(outcome.pictures)
    saved = json.loads((tmp_path / f"{name}.json").read_text(), parse_constant=pytest.fail)
    assert saved["reading"] == outcome.reading
    assert outcome.reading in " ".join((tmp_path / f"{name}.md").read_text().split())


@pytest.mark.slow
def test_the_papers_preset_gives_the_error_and_the_spread_of_figure_5_4():
    results = hpcda.run("barotropic-paper", overrides={"cycles": 1, "seed": 2}).to_xarray()
    assert results.step.item() == 50 and results.truth.size == 256**2
    error = abs(results.analysis_mean - results.truth).mean().item()
    assert error == pytest.approx(0.056, rel=0.2)
    assert results.analysis_spread.mean().item() == pytest.approx(0.074, rel=0.1)


def test_the_command_lists_runs_and_replaces_nothing_unasked(tmp_path, capsys):
    assert main(["reproduce"]) == 0
    assert [line.split()[0] for line in capsys.readouterr().out.splitlines()] == [*REPRODUCTIONS]
    table = tmp_path / "slivinski-table2.csv"
    table.write_text("mine")
    words = ["reproduce", "slivinski-table2", "--quick", "--out", str(tmp_path)]
    assert main(words) == 2
    assert table.read_text() == "mine"
    assert main([*words, "--overwrite"]) == 0
    assert "0.656" in capsys.readouterr().out
    assert "paper,0.001,0.004" in table.read_text()


def test_names():
    assert select(["slivinski-table3", "Van-Leeuwen", "slivinski-figure1"]) == [
        "slivinski-figure1",
        "van-leeuwen-2011",
        "van-leeuwen-2017",
    ]
    assert select(["all"]) == [*REPRODUCTIONS]


@pytest.mark.parametrize(
    ("words", "message"),
    [
        (["slivinsky-table1"], "Did you mean 'slivinski-table1'"),
        (["all", "--seed=-1"], "--seed"),
        (["all", "--data", "absent.dat"], "no such file"),
    ],
)
def test_bad_input_is_refused_before_any_run(words, message, capsys):
    assert main(["reproduce", *words]) == 2
    assert message in capsys.readouterr().err


@pytest.mark.parametrize(
    ("ours", "factor", "holds"),
    [
        (1.14, 1.15, True),
        (0.86, 1.15, True),
        (0.84, 1.15, False),
        (0.6, 1.5, False),
        (2.1, 2, False),
    ],
)
def test_a_claim_fails_if_one_number_is_out(ours, factor, holds):
    assert within("It", [3.0, 10 * ours], [3.0, 10.0], factor).holds == holds
