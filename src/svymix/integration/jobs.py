"""Run many small NumPy computations quickly."""

from collections.abc import Callable, Sequence
from concurrent.futures import ThreadPoolExecutor
from functools import cache
from typing import TypeVar

import numpy as np

from svymix.progress import progress_bar, thread_count

Result = TypeVar("Result")

BATCH_ELEMENTS = 2**16  # arrays of this size stay in the processor's cache
_MIN_JOBS_FOR_THREADS = 24  # a judgement: with fewer, starting threads costs more than it gains
_LARGEST_KEPT_ARRAY = 2**22 - 2**12  # floats: just under 32 MB, the most that glibc will keep


def run_jobs(
    function: Callable[..., Result], jobs: Sequence[tuple], progress: bool = False
) -> list[Result]:
    """Call the function with each job's arguments, on several threads where the jobs are many.
    NumPy releases the interpreter, so they do run at once."""
    _keep_freed_memory()

    def run(job: tuple) -> Result:
        with np.errstate(all="ignore"):  # an absurd theta overflows, and then gets no weight
            return function(*job)

    if len(jobs) < _MIN_JOBS_FOR_THREADS:
        return [run(job) for job in jobs]
    results = []
    with (
        progress_bar(len(jobs), "Integrating", progress, delay=1) as bar,
        ThreadPoolExecutor(thread_count()) as pool,
    ):
        for result in (pool.map if thread_count() > 1 else map)(run, jobs):
            results.append(result)
            bar.update()
    return results


@cache
def _keep_freed_memory() -> None:
    """Free one large array, which tells glibc's allocator to keep memory of that size.

    Otherwise it hands every temporary back to the system, and page faults take longer than the
    arithmetic. See M_MMAP_THRESHOLD in ``man mallopt``. Other allocators take no notice.
    """
    np.empty(_LARGEST_KEPT_ARRAY)
