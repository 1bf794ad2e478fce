import os

import pytest

from unbraid.runtime import resources
from unbraid.runtime.resources import available_memory, available_threads

GB = 2**30


@pytest.fixture
def host(tmp_path, monkeypatch):
    """A machine of 64 cores and 256 GB, of which the affinity allows 16 cores."""
    monkeypatch.setattr(os, "sched_getaffinity", lambda _: set(range(16)), raising=False)
    monkeypatch.setattr(os, "cpu_count", lambda: 64)
    monkeypatch.setattr(os, "sysconf", {"SC_PAGE_SIZE": 4096, "SC_PHYS_PAGES": 256 * GB // 4096}.get)
    monkeypatch.setattr(resources, "CGROUP", tmp_path)
    monkeypatch.setattr(resources, "MEMBERSHIP", tmp_path / "self")
    return tmp_path


@pytest.mark.parametrize(
    ("files", "threads", "gigabytes"),
    [
        ({}, 16, 256),
        ({"self": "0::/", "cpu.max": "max 100000", "memory.max": "max"}, 16, 256),
        ({"self": "0::/", "cpu.max": "250000 100000", "memory.max": 8 * GB}, 3, 8),
        ({"cpu/cpu.cfs_quota_us": -1, "cpu/cpu.cfs_period_us": 100000, "memory/memory.limit_in_bytes": 2**63}, 16, 256),
        ({"cpu/cpu.cfs_quota_us": 50000, "cpu/cpu.cfs_period_us": 100000, "memory/memory.limit_in_bytes": GB}, 1, 1),
        ({"self": "0::/job/task", "job/memory.max": 4 * GB, "job/task/memory.max": "max", "job/cpu.max": "4 2"}, 2, 4),
        ({"self": "4:memory:/job\n3:cpu,cpuacct:/", "memory/job/memory.limit_in_bytes": 6 * GB}, 16, 6),
    ],
    ids=["no cgroup", "no limit", "container", "v1 without limit", "v1 container", "job", "v1 job"],
)
def test_defaults_follow_the_affinity_and_the_cgroup(host, files, threads, gigabytes):
    for name, content in files.items():
        (host / name).parent.mkdir(parents=True, exist_ok=True)
        (host / name).write_text(f"{content}\n")
    assert (available_threads(), available_memory()) == (threads, gigabytes * GB)
