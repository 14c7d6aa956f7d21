"""Where the starts of a search run."""

import abc
import concurrent.futures
import contextlib
import functools
import time
import warnings
from collections.abc import Callable, Iterator, Sequence
from typing import Any

import jax
import numpy as np
from jax.sharding import Mesh, PartitionSpec

from ..problem import checks
from ..problem.size import cores, in_gigabytes, installed_memory
from .run import CHUNK, Job, Run, Status, advance, compiled_advance

Report = tuple[int, Run, np.ndarray]
# A runner yields `None` while it waits, so that progress shows and an interrupt is heard.
Runner = Callable[[dict[int, Run], int], Iterator[Report | None]]


def going(run: Run, until: int) -> bool:
    return bool(run.status == Status.RUNNING and run.count < until)


class _Pace:
    """Sizes chunks to take about a second, so that progress shows and an interrupt is heard.

    Slow iterations get up to four seconds, since each chunk maps its working memory anew.
    """

    def __init__(self) -> None:
        self.iterations = 1

    def until(self, count: Any, end: int) -> np.ndarray:
        return np.asarray(min(end, int(count) + self.iterations))

    def learn(self, iterations: int, seconds: float) -> None:
        rate = iterations / seconds
        self.iterations = int(np.clip(max(rate, min(4 * rate, 8)), 1, CHUNK))


def _chunk(job: Job, run: Run, until: np.ndarray) -> tuple[Run, np.ndarray, float]:
    start = time.perf_counter()
    later, rows = jax.device_get(compiled_advance(job, run, until))
    return later, rows[: later.count - run.count].copy(), time.perf_counter() - start


def _working_memory(program: jax.stages.Lowered) -> float:
    """Return the bytes that a program needs on each device, by the compiler's own count."""
    memory = program.compile().memory_analysis()
    return memory.temp_size_in_bytes + memory.output_size_in_bytes if memory else 0.0


def _starts_that_fit(wanted: int, each: float, available: float) -> int:
    """Return how many starts of `each` bytes may run at once. A fifth of the memory stays free."""
    if each > available:
        raise ValueError(
            f"one start would need about {in_gigabytes(each)} of memory, and its device has "
            f"{in_gigabytes(available)}. Use fewer slices, levels or noises."
        )
    return int(np.clip(0.8 * available / max(each, 1), 1, wanted))


def _memory_of(devices: Sequence[Any]) -> float:
    """Return the bytes of the smallest device. Virtual devices share the machine's memory."""
    shared = installed_memory() / len(devices)
    return min((device.memory_stats() or {}).get("bytes_limit", shared) for device in devices)


class AbstractExecutor(abc.ABC):
    """Advances many starts. The pulse that a search finds does not depend on how."""

    @abc.abstractmethod
    def open(self, job: Job) -> contextlib.AbstractContextManager[Runner]:
        """Provide a function that runs starts up to a count, and yields each chunk that ends."""


def _through(pool: Any, job: Any, workers: Callable[[], int]) -> Runner:
    """Return a runner that keeps a chunk in flight for each of a pool's `workers()`."""
    pace = _Pace()

    def runner(runs: dict[int, Run], until: int) -> Iterator[Report | None]:
        waiting, flying = list(runs.items())[::-1], dict[Any, int]()
        while waiting or flying:
            while waiting and len(flying) < max(1, workers()):
                index, run = waiting.pop()
                flying[pool.submit(_chunk, job, run, pace.until(run.count, until))] = index
            done = concurrent.futures.wait(flying, 0.5, concurrent.futures.FIRST_COMPLETED).done
            if not done and not workers():
                yield None
            for future in done:
                index, (run, rows, seconds) = flying.pop(future), future.result()
                pace.learn(len(rows), seconds)
                if going(run, until):
                    waiting.append((index, run))
                yield index, run, rows

    return runner


class Threads(AbstractExecutor):
    """Runs one start on each of `workers` threads: by default, one for each core."""

    def __init__(self, workers: int | None = None) -> None:
        self.workers = checks.as_count(cores() if workers is None else workers, "workers")

    @contextlib.contextmanager
    def open(self, job: Job) -> Iterator[Runner]:
        job = jax.device_put(job)
        with concurrent.futures.ThreadPoolExecutor(self.workers) as pool:
            width = 0
            threaded = _through(pool, job, lambda: width)

            def runner(runs: dict[int, Run], until: int) -> Iterator[Report | None]:
                nonlocal width
                if runs and not width:  # Compile once, and not in every thread.
                    example = next(iter(runs.values())), np.asarray(0)
                    each = _working_memory(compiled_advance.lower(job, *example))
                    width = _starts_that_fit(self.workers, each, installed_memory())
                    _chunk(job, *example)
                return threaded(runs, until)

            yield runner


class Dask(AbstractExecutor):
    """Runs starts on the workers of a `dask.distributed.Client`.

    Every chunk's state returns to the caller, so a worker that dies costs seconds of work.
    """

    def __init__(self, client: Any) -> None:
        if not hasattr(client, "get_executor"):
            raise TypeError(
                f"client must be a dask.distributed.Client, got {type(client).__name__}"
            )
        self.client = client

    @contextlib.contextmanager
    def open(self, job: Job) -> Iterator[Runner]:
        # A task, unlike scattered data, is computed again when its worker is lost.
        shared = self.client.submit(functools.partial(_same, job), pure=False)
        pool = self.client.get_executor(pure=False)
        had_workers = True

        def workers() -> int:
            nonlocal had_workers
            count = sum(self.client.nthreads().values())
            if had_workers and not count:
                message = "The Dask cluster has no worker yet. The search waits for one."
                warnings.warn(message, stacklevel=1)
            had_workers = bool(count)
            return count

        try:
            yield _through(pool, shared, workers)
        finally:
            pool.shutdown(wait=False)


def _same(job: Job) -> Job:
    return job


class Devices(AbstractExecutor):
    """Runs up to `batch` starts at once on each device, with `vmap`, and shards them over all.

    This is the default where JAX has an accelerator or several devices. Batched arithmetic rounds
    differently, so its pulses repeat from run to run but are not those of `Threads`. A batch
    is made smaller if it does not fit a device's memory.
    """

    def __init__(self, devices: Sequence[Any] | None = None, batch: int = 64) -> None:
        self.devices = tuple(jax.local_devices() if devices is None else devices)
        self.batch = checks.as_count(batch, "batch")
        if not self.devices:
            raise ValueError("devices must hold at least one device")

    @contextlib.contextmanager
    def open(self, job: Job) -> Iterator[Runner]:
        mesh, pace = Mesh(np.array(self.devices), ("starts",)), _Pace()
        job = jax.device_put(job, jax.NamedSharding(mesh, PartitionSpec()))
        count, size, largest = len(self.devices), 0, 0

        def runner(runs: dict[int, Run], until: int) -> Iterator[Report | None]:
            nonlocal size, largest
            runs = dict(runs)
            if not runs:
                return
            wanted = min(self.batch, -(-len(runs) // count))
            largest = largest or self._batch_that_fits(mesh, job, next(iter(runs.values())), wanted)
            # A new batch size compiles again, so it shrinks only when that saves much.
            needed = count * min(largest, wanted)
            size = needed if not size or 4 * needed <= size else size
            while indices := [index for index, run in runs.items() if going(run, until)][:size]:
                padded = indices + indices[:1] * (size - len(indices))
                batch = _stacked([runs[index] for index in padded])
                ends = np.array([pace.until(runs[index].count, until) for index in padded])
                start = time.perf_counter()
                later, rows = jax.device_get(sharded_advance(mesh)(job, batch, ends))
                pace.learn((later.count - batch.count).max(), time.perf_counter() - start)
                for slot, index in enumerate(indices):
                    runs[index] = jax.tree.map(lambda x, slot=slot: x[slot].copy(), later)
                    yield index, runs[index], rows[slot, : later.count[slot] - batch.count[slot]]

        yield runner

    def _batch_that_fits(self, mesh: Mesh, job: Job, run: Run, wanted: int) -> int:
        size = wanted * len(self.devices)
        program = sharded_advance(mesh).lower(job, _stacked([run] * size), np.zeros(size, int))
        return _starts_that_fit(wanted, _working_memory(program) / wanted, _memory_of(self.devices))


def _stacked(runs: list[Run]) -> Run:
    return jax.tree.map(lambda *leaves: np.stack(leaves), *runs)


@functools.cache
def sharded_advance(mesh: Mesh) -> Any:
    """Return `advance` for a batch of runs. The devices exchange nothing."""
    batched, split = jax.vmap(advance, (None, 0, 0)), PartitionSpec("starts")
    specs = (PartitionSpec(), split, split)
    return jax.jit(
        jax.shard_map(batched, mesh=mesh, in_specs=specs, out_specs=split, check_vma=False)
    )


def default_executor() -> AbstractExecutor:
    alone = jax.default_backend() == "cpu" and jax.local_device_count() == 1
    return Threads() if alone else Devices()
