import math

import pytest

from otfs_dsp.kernels import cgroup


@pytest.mark.parametrize(
    ("groups", "files", "processors", "memory"),
    [
        ("0::/", {"cpu.max": "max 100000", "memory.max": "max"}, math.inf, math.inf),
        ("0::/", {"cpu.max": "150000 100000", "memory.max": "500"}, 1.5, 500),
        ("0::/a/b", {"a/cpu.max": "50000 100000", "a/memory.max": "900", "a/b/memory.max": "700"}, 0.5, 700),
        ("3:cpu,cpuacct:/a", {"cpu/a/cpu.cfs_quota_us": "200", "cpu/a/cpu.cfs_period_us": "100"}, 2, math.inf),
        ("3:cpu:/", {"cpu/cpu.cfs_quota_us": "-1", "cpu/cpu.cfs_period_us": "100"}, math.inf, math.inf),
    ],
)
def test_the_tightest_limit_of_any_group_above_counts(groups, files, processors, memory, tmp_path, monkeypatch):
    for name, text in (files | {"own": groups}).items():
        (tmp_path / name).parent.mkdir(parents=True, exist_ok=True)
        (tmp_path / name).write_text(text)
    monkeypatch.setattr(cgroup, "_HIERARCHY", tmp_path)
    monkeypatch.setattr(cgroup, "_OWN_GROUPS", tmp_path / "own")
    assert (cgroup.processors.__wrapped__(), cgroup.memory_bytes.__wrapped__()) == (processors, memory)
