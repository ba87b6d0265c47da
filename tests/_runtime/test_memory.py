import pytest

from dwjax._runtime import memory


@pytest.mark.parametrize(
    ("membership", "files"),
    [
        (
            "0::/slurm/job_7/step_0",
            {"slurm/job_7/memory.max": "4096", "slurm/job_7/step_0/memory.max": "max"},
        ),
        (
            "5:cpu:/\n4:memory:/job_7",
            {
                "memory/job_7/memory.limit_in_bytes": "4096",
                "memory/memory.limit_in_bytes": str(2**62),
            },
        ),
        ("0::/not/mounted/in/this/container", {"memory.max": "4096"}),
    ],
    ids=["version 2", "version 1", "container"],
)
def test_the_tightest_limit_on_the_processs_control_group_counts(
    tmp_path, monkeypatch, membership, files
):
    for name, text in (files | {"cgroup": membership}).items():
        (tmp_path / name).parent.mkdir(parents=True, exist_ok=True)
        (tmp_path / name).write_text(text + "\n")
    monkeypatch.setattr(memory, "_MEMBERSHIPS", tmp_path / "cgroup")
    monkeypatch.setattr(memory, "_CGROUPS", tmp_path)
    assert memory.host_memory.__wrapped__() == 4096
