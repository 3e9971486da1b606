"""Best-of-several wall times. Freeing a result is never timed."""

import gc
import time


def best_seconds(work, rounds):
    times = []
    for _ in range(rounds):
        gc.collect()
        began = time.perf_counter()
        result = work()
        times.append(time.perf_counter() - began)
        del result
    return min(times)


def benchmarked(benchmark, work, rounds):
    """The same through pytest-benchmark, which adds it to its table. Also the last result."""
    kept = []

    def forget():
        kept.clear()
        gc.collect()

    benchmark.pedantic(lambda: kept.append(work()), setup=forget, rounds=rounds)
    return benchmark.stats.stats.min, kept.pop()
