"""How much more memory this process may take."""

from collections.abc import Iterator
from contextlib import suppress
from pathlib import Path

import psutil

_OWN_GROUPS = Path("/proc/self/cgroup")
_GROUPS = Path("/sys/fs/cgroup")
# For each version of control groups: its folder, its two files, and the cache that it would drop.
_VERSION_1 = ("memory", "memory.limit_in_bytes", "memory.usage_in_bytes", "total_inactive_file")
_VERSION_2 = ("", "memory.max", "memory.current", "inactive_file")


def free_bytes() -> int:
    """The least that the machine, `ulimit` and any container or batch job leave."""
    return max(0, min([psutil.virtual_memory().available, *_under_ulimit(), *_in_groups()]))


def _under_ulimit() -> Iterator[int]:
    process = psutil.Process()
    if not hasattr(process, "rlimit"):  # macOS does not enforce these, and Windows has none
        return
    used = process.memory_info()
    for kind, taken in ((psutil.RLIMIT_AS, used.vms), (psutil.RLIMIT_DATA, used.data)):
        limit = process.rlimit(kind)[0]
        if limit != psutil.RLIM_INFINITY:
            yield limit - taken


def _in_groups() -> Iterator[int]:
    """A limit on the process's own group counts, and so does one on any group above it."""
    lines = _OWN_GROUPS.read_bytes().splitlines() if _OWN_GROUPS.is_file() else []
    for line in lines:
        _, controllers, name = line.decode(errors="replace").split(":", 2)
        if controllers and "memory" not in controllers.split(","):
            continue
        root, *names = _VERSION_1 if controllers else _VERSION_2
        own = Path(name.lstrip("/"))
        for group in (own, *own.parents):
            with suppress(OSError, ValueError):  # no such group is mounted, or its limit is "max"
                yield _room(_GROUPS / root / group, *names)


def _room(group: Path, limit_file: str, usage_file: str, cache_key: str) -> int:
    room = int((group / limit_file).read_bytes())
    with suppress(OSError):
        room -= int((group / usage_file).read_bytes())
        statistics = (group / "memory.stat").read_text(encoding="ascii")
        room += int(dict(line.split() for line in statistics.splitlines()).get(cache_key, 0))
    return room
