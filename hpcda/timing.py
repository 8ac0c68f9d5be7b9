"""Wall-clock time, shared out among the phases of a cycle."""

from time import perf_counter

PHASES = (
    "model",
    "noise",
    "weights",
    "analysis",
    "waiting",
    "migration",
    "transposes",
    "truth",
    "diagnostics",
    "io",
)


class Timer:
    """`with timer("model"):` charges the time inside to that phase; inner phases come first."""

    def __init__(self) -> None:
        self._seconds = dict.fromkeys(PHASES, 0.0)
        self._open = ["diagnostics"]  # which also takes the loop's own bookkeeping
        self._mark = perf_counter()

    def __call__(self, phase: str) -> "Timer":
        now = perf_counter()
        self._seconds[self._open[-1]] += now - self._mark
        self._mark = now
        self._open.append(phase)
        return self

    def __enter__(self) -> None:
        pass

    def __exit__(self, *exception: object) -> None:
        now = perf_counter()
        self._seconds[self._open.pop()] += now - self._mark
        self._mark = now

    def take(self) -> list[float]:
        """The seconds in each of `PHASES` since the last call."""
        with self(self._open[-1]):  # brings the open phase up to date
            seconds, self._seconds = self._seconds, dict.fromkeys(PHASES, 0.0)
        return list(seconds.values())
