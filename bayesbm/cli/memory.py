"""Working under a limit on address space, as `ulimit -v` and batch schedulers set one."""

import os
import sys


def spare_address_space() -> None:
    """Have Arrow use the system's allocator if the address space is limited.

    Call this before Arrow loads. Arrow's default allocator is faster, but reserves a gigabyte of
    addresses before it stores anything.
    """
    if sys.platform == "win32":
        return
    import resource

    if resource.getrlimit(resource.RLIMIT_AS)[0] != resource.RLIM_INFINITY:
        os.environ.setdefault("ARROW_DEFAULT_MEMORY_POOL", "system")
