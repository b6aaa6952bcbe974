"""One side on one job of the time-to-accuracy table: python -m bench.race REQUEST_AS_JSON.

A side is a module with two functions. `ladders(job, side)` lists its candidates, each a sequence of
choices that get more accurate. `solve(job, mesh, choice)` yields an Answer after each solve; a
peer's adaptive loop goes on for as long as it is asked.
"""

import cProfile
import gc
import json
import pstats
import sys
import time
from collections.abc import Callable, Iterator
from importlib import import_module
from itertools import islice
from pathlib import Path
from typing import Any

from bench.jobs import JOBS, Answer, Choice
from bench.store import Report

# No candidate is followed beyond so many seconds, or this many times the best so far.
_PATIENCE, _SLACK = 60, 1.3


class Race:
    def __init__(self, job: str, side: str, clock: Callable[[], float]) -> None:
        self.job, self.side, self.clock = JOBS[job], side, clock
        self.module = import_module(f"bench.jobs_{'qopt' if side == 'paper' else side}")
        self.mesh = self.job.mesh()
        self._warm: set[int] = set()

    def steps(self, choice: Choice) -> Iterator[tuple[float, Answer]]:
        """Each answer, with the seconds up to it. The clock stands while the caller works."""
        gc.collect()
        seconds, start = 0.0, self.clock()
        for answer in self.module.solve(self.job, self.mesh, choice):
            seconds += self.clock() - start
            yield seconds, answer
            start = self.clock()

    def run(self, choice: Choice) -> tuple[float, Answer]:
        return next(islice(self.steps(choice), choice.get("steps", 1) - 1, None))

    def measure(self, choice: Choice, repeat: int) -> Report:
        """The first run in this process, and the fastest of the next; short ones are repeated."""
        first, answer = self.run(choice)
        error = self.job.error(answer.wanted)
        runs: list[tuple[float, Report]] = []
        while len(runs) < repeat or sum(seconds for seconds, _ in runs) < 0.5:
            seconds, answer = self.run(choice)
            runs.append((seconds, answer.details))
        seconds, details = min(runs, key=lambda run: run[0])
        figures = {"seconds": seconds, "first": first, "error": error, "unknowns": answer.unknowns}
        return figures | {"choice": choice, "details": details}

    def climb(self, ladder: list[Choice], limit: float) -> tuple[float, Choice] | None:
        """The first rung that meets the target. A value at a point may do so by luck, so there
        the next rung must meet it too."""
        found = None
        for choice in ladder:
            self._warm_up(choice)
            for step, (seconds, answer) in enumerate(self.steps(choice), 1):
                if seconds > limit and not found:
                    return _note(choice, f"over {limit:.3g} s")
                error = self.job.error(answer.wanted)
                if error > self.job.target:
                    found = None
                    if seconds > limit / _SLACK:
                        return _note(choice, f"error {error:.1e} after {seconds:.3g} s")
                    continue
                confirmed = found or self.job.goal == "energy"
                found = found or (seconds, choice | ({"steps": step} if step > 1 else {}))
                if confirmed:
                    _note(found[1], f"MET in {found[0]:.3g} s")
                    return found
        return _note(ladder[-1], "not met")

    def _warm_up(self, choice: Choice) -> None:
        """Have kernels compiled and tables made, once for each degree."""
        if choice["degree"] not in self._warm and self.side != "ngsolve":
            self._warm.add(choice["degree"])
            self.run(choice | {"refine": 0, "local": 0, "steps": 1 + ("bulk" in choice)})

    def search(self) -> Choice:
        found: list[tuple[float, Choice]] = []
        for ladder in self.module.ladders(self.job, self.side):
            limit = min([_PATIENCE] + [_SLACK * seconds for seconds, _ in found])
            try:
                found += filter(None, [self.climb(ladder, limit)])
            except self.module.FAILURE as error:
                _note(ladder[0], f"failed: {error}")
        if not found:
            raise SystemExit("no candidate meets the target")
        best = min(seconds for seconds, _ in found)
        close = [choice for seconds, choice in found if seconds < _SLACK * best]
        return close[0] if len(close) == 1 else min(close, key=lambda each: self.run(each)[0])


def _note(choice: Choice, outcome: str) -> Any:
    print(f"  {json.dumps(choice)}: {outcome}", file=sys.stderr, flush=True)


def main(request: Report) -> None:
    race = Race(request["job"], request["side"], getattr(time, request["clock"]))
    if request["choice"] is None:
        report = {"choice": race.search()}
    else:
        report = race.measure(request["choice"], request["repeat"])
    if request["profile"]:
        with cProfile.Profile(race.clock) as profile:
            race.run(report["choice"])
        pstats.Stats(profile, stream=sys.stderr).sort_stats("cumulative").print_stats(90)
    Path("report.json").write_text(json.dumps(report))


if __name__ == "__main__":
    main(json.loads(sys.argv[1]))
