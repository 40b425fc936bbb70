"""The one parallel map. joblib decides where it runs: local cores, or a Dask cluster."""

import time
from collections.abc import Callable, Iterable, Iterator
from dataclasses import dataclass
from typing import Generic, TypeVar

from geoppp.basics.progress import listening, tracked

Item = TypeVar("Item")
Result = TypeVar("Result")

_WORKER_START = 4.0  # a judgement: seconds of work that repay starting processes


def parallel_map(
    function: Callable[[Item], Result], items: Iterable[Item], label: str, *, heavy: bool = False
) -> list[Result]:
    """``function`` of each item, in order, with progress under ``label``.

    It follows ``joblib.parallel_config``. Without one it uses every core, unless the first item
    shows the work to be too short for that; ``heavy`` says that it is not, and skips the trial.
    Each item must carry its own seed, so that the results do not depend on where they are computed.
    """
    items = list(items)
    return list(tracked(_results(function, items, heavy), label, len(items)))


def _results(
    function: Callable[[Item], Result], items: list[Item], heavy: bool
) -> Iterator[Result]:
    import joblib

    backend, workers = joblib.parallel.get_active_backend()
    if workers is None and backend.nesting_level:  # inside a worker, whose fellows are busy too
        workers = 1
    elif workers is None:
        short = False
        if items and not heavy:
            started = time.process_time()
            yield _Task(function, items[0])()
            items = items[1:]
            short = (time.process_time() - started) * len(items) < _WORKER_START
        workers = 1 if short else min(joblib.cpu_count(), len(items))
    if items:
        run = joblib.Parallel(n_jobs=workers, return_as="generator")
        # Each task holds its own data. joblib would scatter arguments over a Dask cluster ahead of
        # their tasks, and what was scattered is lost for good when its worker dies.
        yield from run(joblib.delayed(_Task(function, item))() for item in items)


@dataclass(frozen=True, eq=False, repr=False)
class _Task(Generic[Item, Result]):
    function: Callable[[Item], Result]
    item: Item

    def __call__(self) -> Result:
        with listening(None):  # the item's own steps would only flicker in the progress display
            return self.function(self.item)
