"""FFCx's cache of compiled forms, which ranks, groups and other runs all share.

FFCx marks a compilation by a file. Others wait ten seconds for it and then give up, for ever if
the compiler was killed. A lock ends with its process, and its waiters wait as long as it takes.
"""

import fcntl
import re
from collections.abc import Callable, Iterator
from contextlib import ExitStack, contextmanager, suppress
from functools import cache, wraps
from pathlib import Path
from typing import Any


@cache
def guard_compilation() -> None:
    """From now on, every form and expression compiles under a lock: a model's own, too."""
    try:
        from ffcx.codegeneration import jit
        from ffcx.naming import compute_signature
    except ImportError:
        return
    for name in ("compile_forms", "compile_expressions"):
        setattr(jit, name, _guarded(getattr(jit, name), compute_signature))


def _guarded(build: Callable[..., Any], signature: Callable[[Any, str], str]) -> Callable[..., Any]:
    @wraps(build)
    def guarded(objects: Any, *others: Any, **options: Any) -> Any:
        if (folder := options.get("cache_dir")) is None:
            return build(objects, *others, **options)
        with _locked(Path(folder), int(signature(objects, "")[:7], 16)):
            try:
                return build(objects, *others, **options)
            except (TimeoutError, FileExistsError) as error:
                if not (remnant := re.search(r"libffcx_[a-z]+_[0-9a-f]+(?=\.c)", str(error))):
                    raise
                for suffix in (".c", ".c.cached"):
                    Path(folder, remnant[0] + suffix).unlink(missing_ok=True)
            return build(objects, *others, **options)

    return guarded


@contextmanager
def _locked(folder: Path, byte: int) -> Iterator[None]:
    """Locks one byte of one file, so that different forms compile at the same time."""
    with ExitStack() as stack:
        with suppress(OSError):  # a cache may be read-only, or on a file system without locks
            folder.mkdir(parents=True, exist_ok=True)
            file = stack.enter_context((folder / "dili.lock").open("a"))
            fcntl.lockf(file, fcntl.LOCK_EX, 1, byte)
        yield
