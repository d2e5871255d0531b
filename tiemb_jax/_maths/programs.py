"""Compiled functions that can be prepared in the background, and kept on disk."""

import contextlib
import copyreg
import functools
import hashlib
import inspect
import os
import pickle
import re
import threading
from collections.abc import Callable, Iterator
from concurrent.futures import Future
from pathlib import Path
from typing import Any, TypeVar

import jax
import jaxlib
from jax.experimental import serialize_executable

from tiemb_jax._maths.pytrees import traced

Tree = TypeVar("Tree")

COMPILING = "tiemb-compiling"
"""The name of the threads that prepare programs."""

_REMEMBERED = 128
# A description with these names code that is not ours, and which may change under the same name.
_FOREIGN = re.compile(r" at 0x|<function|<class '(?!tiemb_jax\.)")

# XLA leaves half of a 512-bit vector unused unless it is told otherwise. Its older code generator
# for a CPU takes half the time, and its code is no slower. Splitting a program among threads adds
# a quarter, and our own threads keep the cores busy.
_OLDER = jax.__version_info__ < (0, 11)
_OPTIONS: dict[str, Any] = {"xla_cpu_prefer_vector_width": 512}
if _OLDER:
    _OPTIONS |= {"xla_cpu_use_fusion_emitters": False, "xla_cpu_parallel_codegen_split_count": 1}
FOR_LANES = _OPTIONS | {"xla_disable_hlo_passes": "cse_barrier_expander,cpu-parallel-task-assigner"}
"""The options of a program that uses `stored`, which the first pass would remove. The second
shares kernels among threads, which takes longer than those kernels do."""
FOR_CELLS = FOR_LANES | {"xla_backend_optimization_level": 1}
"""The same for the windows of states, whose long loops only the newer generator vectorises."""
FOR_CELLS |= {"xla_cpu_use_fusion_emitters": True} if _OLDER else {}
FOR_PAGES = FOR_LANES | {"xla_backend_optimization_level": 2}
"""The same for plain passes over cells."""

_folder: Path | None = None
_thread = threading.local()


def keep_in(folder: Path) -> None:
    """Keep all compiled code in a folder that only the user can write to. Programs are not even
    traced again, so each version of the package has a part of its own."""
    global _folder
    files = sorted(Path(__file__).parents[1].rglob("*.py"))
    stamps = [(str(path), path.stat().st_size, path.stat().st_mtime_ns) for path in files]
    _folder = folder / _digest((stamps, jax.__version__, jaxlib.__version__))
    jax.config.update("jax_compilation_cache_dir", str(_folder / "xla"))
    jax.config.update("jax_persistent_cache_min_compile_time_secs", 0)
    jax.monitoring.register_event_listener(_note_hit)
    if (layout := _usual_layout()) is not None:
        # JAX 0.12 compares this by identity, so a loaded program's results would match no others.
        copyreg.pickle(type(layout), lambda _: (_usual_layout, ()))


def _usual_layout() -> Any:
    return getattr(jax.typeof(0.0), "layout", None)


def _note_hit(event: str, **_: Any) -> None:
    _thread.hit = getattr(_thread, "hit", False) or event.endswith("/cache_hits")


def setting(name: str) -> Any:
    """One of JAX's. `jax.config.values` gathers them all, which takes as long as a small pass."""
    return getattr(jax.config, name)


def stored(tree: Tree) -> Tree:
    """Arrays that are written to memory before anything reads them.

    XLA otherwise works cheap results out again for every use, and on a CPU it does not vectorise
    arithmetic that is fused with a gather, a transposition or a concatenation.
    """
    return jax.lax.optimization_barrier(tree)


def program(
    *static: str, donated: str | None = None, options: Any = _OPTIONS
) -> Callable[[Callable[..., Any]], "Program"]:
    """Like `jax.jit` with some `static_argnames`. All arguments are given by position.

    The `donated` one is overwritten. The `options` are XLA's, for a CPU.
    """
    return functools.partial(Program, static=static, donated=donated, options=options)


class Program:
    """A function, and what has been compiled of it."""

    def __init__(
        self,
        function: Callable[..., Any],
        static: tuple[str, ...],
        donated: str | None,
        options: Any,
    ) -> None:
        self.name = f"{function.__module__}.{function.__qualname__}"
        self.jitted = jax.jit(function, static_argnames=static, donate_argnames=donated)
        self._options = options
        self._static = [name in static for name in inspect.signature(function).parameters]
        self._known: dict[Any, Future[Any]] = {}

    def __call__(self, *arguments: Any) -> Any:
        arrays = self._part(arguments, static=False)
        if traced(arrays) or setting("jax_disable_jit"):
            return self.jitted(*arguments)
        return self._compiled(arguments, wait=True).result()(*arrays)

    def compiled(self, *arguments: Any) -> Callable[..., Any]:
        """The code for arguments like these, to be called often and without the static ones."""
        return self._compiled(arguments, wait=True).result()

    def prepare(self, *arguments: Any) -> None:
        """Start to compile, in another thread, for arguments with the shapes of these."""
        self._compiled(arguments, wait=False)

    def _part(self, arguments: tuple[Any, ...], *, static: bool) -> tuple[Any, ...]:
        return tuple(a for a, own in zip(arguments, self._static, strict=True) if own == static)

    def _compiled(self, arguments: tuple[Any, ...], *, wait: bool) -> Future[Any]:
        leaves, structure = jax.tree.flatten(self._part(arguments, static=False))
        wide = setting("jax_enable_x64")
        kinds = tuple((getattr(a, "shape", ()), getattr(a, "dtype", type(a))) for a in leaves)
        key = self._part(arguments, static=True), structure, kinds, wide
        mine: Future[Any] = Future()
        if (future := self._known.setdefault(key, mine)) is not mine:
            return future
        if len(self._known) > _REMEMBERED:
            self._known.pop(next(iter(self._known)), None)

        def work() -> None:
            try:
                with jax.enable_x64(wide):
                    future.set_result(self._loaded(repr((self.name, key)), arguments))
            except BaseException as error:
                self._known.pop(key, None)
                future.set_exception(error)

        work() if wait else threading.Thread(target=work, name=COMPILING).start()
        return future

    def _loaded(self, description: str, arguments: tuple[Any, ...]) -> Any:
        if jax.default_backend() != "cpu":
            # The options are for a CPU. A GPU cannot compile the barriers that they leave in.
            return self.jitted.lower(*arguments).compile()
        if _folder is None or _FOREIGN.search(description):
            return self.jitted.lower(*arguments).compile(self._options)
        path = _folder / _digest((description, os.environ.get("XLA_FLAGS"), jax.device_count()))
        with _claimed(path):
            with contextlib.suppress(Exception):  # What cannot be loaded is compiled again.
                count, code, *trees = pickle.loads(path.read_bytes())
                _connect_lapack()
                devices = jax.local_devices()[:count]
                return serialize_executable.deserialize_and_load(
                    code, trees[0], trees[1], None, devices
                )
            _thread.hit = False
            compiled = self.jitted.lower(*arguments).compile(self._options)
            if _thread.hit:  # XLA would save one that it had loaded without its kernels.
                return compiled
            with contextlib.suppress(Exception):  # Nor need it be kept.
                executable: Any = compiled.runtime_executable()
                count = len(executable.local_devices())
                partial = path.with_suffix(f".{os.getpid()}")
                partial.write_bytes(
                    pickle.dumps((count, *serialize_executable.serialize(compiled)))
                )
                partial.replace(path)
        return compiled


@contextlib.contextmanager
def _claimed(path: Path) -> Iterator[None]:
    """Wait for any other process that is compiling the same, where the system has locks."""
    with contextlib.ExitStack() as stack:
        with contextlib.suppress(OSError, ImportError):
            import fcntl

            path.parent.mkdir(mode=0o700, parents=True, exist_ok=True)
            fcntl.flock(stack.enter_context(path.with_suffix(".lock").open("w")), fcntl.LOCK_EX)
        yield


@functools.cache
def _connect_lapack() -> None:
    """JAX does this only when it lowers a factorisation, and a loaded program crashes without."""
    jax.jit(jax.lax.linalg.cholesky).lower(jax.ShapeDtypeStruct((2, 2), "float32"))


def _digest(value: Any) -> str:
    return hashlib.sha256(repr(value).encode()).hexdigest()[:24]
