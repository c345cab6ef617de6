import os

import pytest

from sooner.kernels import available_threads

V1 = {"cpu.cfs_quota_us": "300000", "cpu.cfs_period_us": "100000"}


@pytest.mark.parametrize(
    ("membership", "files", "expected"),
    [
        ("0::/a.slice/b.service", {"a.slice/b.service/cpu.max": "200000 100000"}, 2),
        ("0::/a/b", {"a/cpu.max": "350000 100000", "a/b/cpu.max": "max 100000"}, 3),
        ("0::/a", {"other/cpu.max": "100000 100000"}, 8),
        ("5:memory:/x\n4:cpu,cpuacct:/a", {f"cpu/a/{name}": text for name, text in V1.items()}, 3),
        ("4:cpu,cpuacct:/docker/unseen", {f"cpu/{name}": text for name, text in V1.items()}, 3),
    ],
)
def test_the_quota_is_the_least_of_the_own_cgroup_and_its_parents(tmp_path, monkeypatch, membership, files, expected):
    monkeypatch.setattr(os, "sched_getaffinity", lambda _: range(8), raising=False)
    for name, text in {"membership": membership, **files}.items():
        (tmp_path / name).parent.mkdir(parents=True, exist_ok=True)
        (tmp_path / name).write_text(text)
    assert available_threads(tmp_path, tmp_path / "membership") == expected
