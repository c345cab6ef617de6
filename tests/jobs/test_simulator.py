import json
from dataclasses import replace
from importlib.util import find_spec

import numpy as np
import pytest

from commands import printed
from required_tools import need
from sooner.errors import SoonerError
from sooner.jobs.simulator import Scenario, mean_delays, simulate, success_rates, with_one_shot

PAPER = Scenario()


def test_the_kingman_bound_is_the_papers():
    assert PAPER.kingman_bound().round(2).tolist() == [10.42, 16.67, 22.92, 29.17]
    assert PAPER.one_shot().kingman_bound().round(2).tolist() == [29.17]


def test_table_one():
    np.testing.assert_allclose(mean_delays(with_one_shot(PAPER)), [11.33, 18.12, 24.92, 31.71, 32.43], rtol=0.05)


def test_redundancy_closes_the_gap_to_the_bound():
    np.testing.assert_allclose(mean_delays(simulate(replace(PAPER, redundancy=0.06))), PAPER.kingman_bound(), rtol=0.02)


def test_only_the_first_resolution_always_meets_deadline_ten():
    first, *later = success_rates(simulate(replace(PAPER, busy_deadline=10)))
    assert first == 1
    assert all(0.7 < rate < 0.9 for rate in later)


def test_one_worker_and_one_task_are_an_m_m_1_queue():
    scenario = Scenario(rates=(1,), arrival_rate=0.5, jobs=20_000, tasks=1, complexity=1).one_shot()
    assert mean_delays(simulate(scenario))[0] == pytest.approx(1 / (1 - 0.5), rel=0.05)


def test_the_command_sizes_a_cluster_of_a_thousand_workers():
    report = json.loads(
        printed(
            "simulate", "--workers", 1000, "--rates", "1,3", "--load", 0.01, "--jobs", 5, "--redundancy", 0.5, "--json"
        )
    )
    assert report["load"] == pytest.approx(0.01)
    assert report["one_shot"]["mean_delay"] == pytest.approx(50_000 / 2000, rel=0.1)


def test_the_command_prints_the_bound_and_draws(tmp_path):
    need(find_spec("matplotlib"), "the `plot` extra")
    assert "10.42" in printed("simulate", "--jobs", 10, "--plot", tmp_path / "figures.svg")
    drawn = (tmp_path / "figures.svg").read_text()
    assert all(title in drawn for title in ("Delay distribution", "against redundancy", "against deadline"))


@pytest.mark.parametrize(
    "arguments",
    ["--rates 1,x", "--rates 0", "--load nan", "--arrival-rate -1", "--matrix-partition 0,4", "--plot a.doc"],
)
def test_bad_options_are_named(arguments):
    with pytest.raises(SoonerError):
        printed("simulate", *arguments.split())
