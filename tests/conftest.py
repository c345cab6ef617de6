import os
from pathlib import Path

import pytest
from hypothesis import settings

# Tests import onnxruntime themselves, and it must not report home.
os.environ["ORT_DISABLE_TELEMETRY"] = "1"
# Nor must the clients of other servers, which the tests aim at loopback.
os.environ.update(HF_HUB_DISABLE_TELEMETRY="1", LANGSMITH_TRACING="false", LANGCHAIN_TRACING_V2="false")
# Tests run side by side, and the idle threads of NumPy's BLAS would spin on the other tests' cores.
os.environ["OPENBLAS_NUM_THREADS"] = "1"
# Otherwise each server that a test starts would compile the source again.
os.environ.pop("PYTHONDONTWRITEBYTECODE", None)

settings.register_profile("seeded", derandomize=True, deadline=None, max_examples=50, database=None)
settings.load_profile("seeded")

# Every test process and server shares the compiled kernels.
KERNELS = Path(os.environ.get("XDG_CACHE_HOME") or Path.home() / ".cache") / "sooner-ci/kernels"

ROOT = Path(__file__).parent.parent


@pytest.fixture(scope="session", autouse=True)
def private_folders(tmp_path_factory):
    """Keep the tests, and the servers that they start, away from the user's own cache, data and settings."""
    with pytest.MonkeyPatch.context() as patch:
        for name in [name for name in os.environ if name.startswith("SOONER_")]:
            patch.delenv(name)
        patch.setenv("SOONER_CACHE_DIR", str(tmp_path_factory.mktemp("cache")))
        patch.setenv("SOONER_KERNEL_CACHE", str(KERNELS))
        patch.setenv("XDG_DATA_HOME", str(tmp_path_factory.mktemp("data")))
        yield


@pytest.fixture(scope="session")
def models():
    return ROOT / "models"


@pytest.fixture(scope="session")
def shared():
    folder = ROOT.parent / "shared"
    if not (folder / "zoo").is_dir():
        pytest.skip("needs the public test files (zoo/, mnist/) in ../shared")
    return folder


@pytest.fixture
def timed(monkeypatch):
    """Sets what each resolution costs, and what `calibrate` reports as its time. A function gets a row's tokens."""
    from sooner.predict.calibration import calibrator
    from sooner.runtime.costs import Workload

    def set_costs(*costs):
        at_length = costs[0] if callable(costs[0]) else lambda _: costs
        for planes in ("on_rotated_planes", "on_plain_planes"):
            monkeypatch.setattr(Workload, planes, lambda _, __, tokens: at_length(tokens))
        monkeypatch.setattr(calibrator, "_seconds_each", lambda *_: at_length(1))

    return set_costs
