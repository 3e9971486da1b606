"""A sweep that repeats exactly, whatever its workers and their speed.

It has a fixed number of seats, each with tools and a random stream of its own. Tasks are proposed,
and their findings taken in, in an order that follows from their units of work alone. A real worker
serves one or more seats.
"""

from collections.abc import Callable, Sequence
from concurrent.futures import FIRST_COMPLETED, Future, wait
from dataclasses import dataclass, replace

from fastdvh._core.clock import wall
from fastdvh._sweep.agenda import Agenda
from fastdvh._sweep.job import SEATS
from fastdvh._sweep.pool import Answer, Pool, WorkerLostError
from fastdvh._sweep.scheduler import POLL, Attempt, Scheduler


@dataclass
class _Turn:
    attempt: Attempt
    seat: int
    due: float  # on the seats' common time, had the task used all of its units
    future: Future[Answer] | None = None


class PacedScheduler(Scheduler):
    """The job's `seconds` are units of work, summed over the seats."""

    _spent = 0.0

    @property
    def _elapsed(self) -> float:
        return self._spent

    def _work(self, pool: Pool, checkpoint: Callable[[], None]) -> None:
        self._agenda = Agenda(self._job, self.brackets, SEATS)
        turns: list[_Turn] = []
        now, homes = 0.0, dict[int, int]()
        try:
            while self._wants_work():
                turns += self._new_turns(turns, now)
                if not turns:
                    if not self._agenda.may_have_more(self._spent):
                        return
                    self._spent += POLL
                    continue
                first = min(turns, key=lambda turn: (turn.due, turn.seat))
                while not self._stopping and not (first.future and first.future.done()):
                    self._submit(pool, turns, homes)
                    checkpoint()
                    self._await(pool, turns)
                    self._report()
                if first.future is not None and first.future.done():
                    turns.remove(first)
                    now = first.due
                    self._end(pool, first)
        except WorkerLostError as error:
            self._lose_workers(error)

    def _new_turns(self, turns: Sequence[_Turn], now: float) -> list[_Turn]:
        new: list[_Turn] = []
        for seat in sorted(set(range(SEATS)) - {turn.seat for turn in turns}):
            promised = self._spent + sum(turn.attempt.task.seconds for turn in (*turns, *new))
            if self._again:
                attempt = self._again.popleft()
            elif self._in_time(promised) and (
                task := self._agenda.next_task(promised, seat, range(SEATS))
            ):
                attempt = Attempt(task)
            else:
                continue
            new.append(_Turn(attempt, seat, now + attempt.task.seconds))
        return new

    def _submit(self, pool: Pool, turns: Sequence[_Turn], homes: dict[int, int]) -> None:
        """A seat keeps to one worker, which has its tools."""
        slots = list(pool.slots())
        for turn in sorted(turns, key=lambda turn: (turn.due, turn.seat)):
            if turn.future is not None or not slots:
                continue
            if homes.get(turn.seat) not in slots:
                homes[turn.seat] = slots[turn.seat % len(slots)]
            slot = homes[turn.seat]
            if not any(t.attempt.slot == slot and t.future and not t.future.done() for t in turns):
                turn.attempt.slot, turn.attempt.began = slot, wall()
                try:
                    turn.future = pool.submit(slot, replace(turn.attempt.task, seat=turn.seat))
                except OSError as error:
                    raise WorkerLostError(f"cannot start a worker: {error}") from None

    def _await(self, pool: Pool, turns: Sequence[_Turn]) -> None:
        running = [turn.future for turn in turns if turn.future and not turn.future.done()]
        wait(running or [Future()], POLL if running or not pool.slots() else 0, FIRST_COMPLETED)

    def _end(self, pool: Pool, turn: _Turn) -> None:
        assert turn.future is not None
        if (error := turn.future.exception()) is not None:
            self._fail(pool, turn.attempt, error)
            return
        answer = turn.future.result()
        self._spent += answer.found.spent
        self._take(turn.attempt, answer, answer.found.spent)
