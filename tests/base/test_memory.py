"""The memory limit, on systems that are imitated."""

import ctypes
import types

import pytest

from jaxsvt._base import memory


@pytest.mark.parametrize(
    ("groups", "files"),
    [
        ("0::/", {"memory.max": "1000"}),
        ("0::/jobs/a", {"jobs/a/memory.max": "max", "jobs/memory.max": "1000"}),
        ("5:cpu:/x\n4:memory:/jobs/a", {"memory/jobs/a/memory.limit_in_bytes": "1000"}),
        # A container sees its own group at the root, under the name that the host gave it.
        ("4:memory:/docker/0f3a", {"memory/memory.limit_in_bytes": "1000"}),
    ],
)
def test_a_container_limit_is_found(tmp_path, groups, files):
    files = {f"sys/fs/cgroup/{name}": text for name, text in files.items()}
    for name, text in (files | {"proc/self/cgroup": groups}).items():
        (tmp_path / name).parent.mkdir(parents=True, exist_ok=True)
        (tmp_path / name).write_text(text + "\n")
    assert list(memory._container_limits(tmp_path)) == [1000]
    assert not list(memory._container_limits(tmp_path / "elsewhere"))


def test_windows_is_asked_in_its_own_structure(monkeypatch):
    class Status(ctypes.Structure):
        _fields_ = [("length", ctypes.c_uint32), ("load", ctypes.c_uint32)]
        _fields_ += [("physical", ctypes.c_uint64), ("rest", ctypes.c_uint64 * 6)]

    def answer(buffer):
        status = Status.from_buffer(buffer)
        assert status.length == ctypes.sizeof(Status)
        status.load, status.physical = 40, 2**33

    kernel = types.SimpleNamespace(GlobalMemoryStatusEx=answer)
    monkeypatch.setattr(ctypes, "windll", types.SimpleNamespace(kernel32=kernel), raising=False)
    monkeypatch.setattr(memory, "sys", types.SimpleNamespace(platform="win32"))
    assert memory.available() == 2**33
