import os
import subprocess
from importlib.util import find_spec
from pathlib import Path

import numpy as np
import pytest

from ray_hosts import cluster_of, run_isolated, unshare_command
from required_tools import need
from servers import SOONER
from sooner.jobs.workers.ray_actors import WorkerActor
from sooner.kernels.digits import pack_block, pack_vector


@pytest.mark.slow
@pytest.mark.timeout(600)
def test_on_a_real_cluster():
    need(find_spec("ray"), "the `ray` extra")
    need(unshare_command(), "network namespaces and the `ip` command, to give Ray hosts with no way out")
    scenarios = Path(__file__).with_name("on_ray_cluster.py")
    run = run_isolated(["-m", "pytest", "-q", "-x", "--timeout=300", "-p", "no:cacheprovider", str(scenarios)], 560)
    assert run.returncode == 0, run.stdout


def test_a_cluster_does_not_start_outside_its_namespace():
    with pytest.raises(AssertionError, match="only under"), cluster_of(1):
        pass


def test_the_server_does_not_join_a_cluster_without_a_token(tmp_path):
    environment = {name: value for name, value in os.environ.items() if not name.startswith("RAY_")}
    environment["RAY_AUTH_TOKEN_PATH"] = str(tmp_path / "none")
    command = [*SOONER, "serve", "--port", "0", "--data-dir", tmp_path, "--ray", "127.0.0.1:0"]
    run = subprocess.run(command, env=environment, capture_output=True, text=True, timeout=60)
    assert run.returncode == 1
    assert "RAY_AUTH_TOKEN" in run.stderr
    assert "Traceback" not in run.stderr


def test_an_actor_drops_a_round_whose_purge_came_first_and_does_the_next():
    actor, vector = WorkerActor(), pack_vector(np.array([3, 4]))
    actor.hold("plane", 0, pack_block(np.array([[1, 2]])))
    actor.purge(7)
    assert actor.run(7, "plane", [0], vector) == {0: None}
    assert actor.run(8, "plane", [0], vector)[0].tolist() == [11]
