"""A job's own limits on memory and cores."""

import pytest

from lal_jax._core.programs import _machine

UNIFIED = {
    "proc/self/cgroup": "0::/slurm/job_7/step_0/task_0",
    "sys/fs/cgroup/slurm/job_7/step_0/task_0/memory.max": "max",
    "sys/fs/cgroup/slurm/job_7/memory.max": "40000000",
    "sys/fs/cgroup/slurm/memory.max": "90000000",
    "sys/fs/cgroup/slurm/job_7/step_0/cpu.max": "150000 100000",
    "sys/fs/cgroup/slurm/cpu.max": "max 100000",
}
OLDER = {
    "proc/self/cgroup": "4:memory:/slurm/job_7\n2:cpu,cpuacct:/slurm/job_7\n1:name=systemd:/\n0::/",
    "sys/fs/cgroup/memory/slurm/job_7/memory.limit_in_bytes": "40000000",
    "sys/fs/cgroup/memory/memory.limit_in_bytes": "9223372036854771712",
    "sys/fs/cgroup/cpu/slurm/job_7/cpu.cfs_quota_us": "200000",
    "sys/fs/cgroup/cpu/slurm/job_7/cpu.cfs_period_us": "100000",
    "sys/fs/cgroup/cpu/cpu.cfs_quota_us": "-1",
    "sys/fs/cgroup/cpu/cpu.cfs_period_us": "100000",
}
CONTAINER = {
    "proc/self/cgroup": "0::/a/path/that/only/the/host/has",
    "sys/fs/cgroup/memory.max": "40000000",
    "sys/fs/cgroup/cpu.max": "200000 100000",
}


@pytest.mark.parametrize("files", [UNIFIED, OLDER, CONTAINER], ids=["v2", "v1", "container"])
def test_the_least_limit_of_a_cgroup_and_those_above_it_counts(files, tmp_path):
    for name, text in files.items():
        (tmp_path / name).parent.mkdir(parents=True, exist_ok=True)
        (tmp_path / name).write_text(f"{text}\n")
    assert (_machine._container_memory(tmp_path), _machine._core_quotas(tmp_path)) == (40_000_000, [2])


def test_a_quota_bounds_the_cores_and_a_system_may_have_no_cgroups(tmp_path, monkeypatch):
    assert _machine._core_quotas(tmp_path) == [] and _machine._container_memory(tmp_path) > 10**8
    monkeypatch.setattr(_machine, "_core_quotas", lambda: [1])
    assert _machine.core_count() == 1
