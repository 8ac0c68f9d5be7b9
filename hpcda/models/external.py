"""A model that is a program in any language, coupled through files of bare numbers."""

import math
from functools import partial
from pathlib import Path
from typing import Annotated, Literal

import numpy as np
from annotated_types import Ge, Gt, Le, MinLen

from hpcda.errors import InputError
from hpcda.models.base import Model
from hpcda.models.running import KEPT_FAILURES as KEPT_FAILURES  # as in release 0.1.0
from hpcda.models.running import MemberError, Runner, Task, starter, words
from hpcda.types import Array, Count, Positive, Whole

INPUT, OUTPUT = "state.in", "state.out"


class External(Model):
    """Runs `[interpreter...] program [arguments...] state.in state.out TIME DT` for each member.

    Each run has a new folder under `scratch`, with links to the contents of the folder `inputs`.
    The files hold the state in row-major order: as text, or as little-endian doubles. A member
    that fails every try comes back as NaN, with the cause in `last_failure`.
    """

    def __init__(
        self,
        program: Path,
        shape: Count | Annotated[tuple[Count, ...], MinLen(1)],
        dt: Positive,
        arguments: tuple[str, ...] = (),
        interpreter: tuple[str, ...] = (),
        format: Literal["text", "binary"] = "text",
        timeout: Annotated[float, Gt(0), Le(1e6)] = 600.0,
        retries: Annotated[int, Ge(0), Le(100)] = 1,
        inputs: Path | None = None,
        scratch: Path | None = None,
        periodic: bool | tuple[bool, ...] = True,
        fields: tuple[str, ...] = (),
        spin_up: Whole = 0,
        at_once: Count = 1,
    ) -> None:
        self.shape = (shape,) if isinstance(shape, int) else tuple(shape)
        self.dt, self.periodic, self.fields, self.spin_up = dt, periodic, tuple(fields), spin_up
        self.format = format
        self.last_failure: str | None = None
        axes = len(self.shape) - bool(fields)
        if not isinstance(periodic, bool) and len(periodic) != axes:
            raise InputError(f"model.periodic must be one answer, or one for each of {axes} axes.")
        self._command = [*starter(program, interpreter), *words("arguments", arguments)]
        self._runner = Runner((INPUT, OUTPUT), inputs, scratch, timeout, retries, at_once)

    def step(self, states: Array, time: float) -> None:
        command = [*self._command, INPUT, OUTPUT, repr(float(time)), repr(float(self.dt))]
        # One that is not finite failed earlier, and waits to be replaced.
        sound = [state for state in states if np.isfinite(state).all()]
        tasks = [
            Task(
                command,
                partial(self._write, state),
                partial(self._read, state),
                "member",
                f"At time {time:g}",
            )
            for state in sound
        ]
        self._runner.run(tasks)
        for task, state in zip(tasks, sound, strict=True):
            if task.failure:
                state[...], self.last_failure = np.nan, task.failure

    def _write(self, state: Array, folder: Path) -> None:
        if self.format == "binary":
            (folder / INPUT).write_bytes(state.astype("<f8").tobytes())
        else:  # `repr` gives the shortest text that reads back to the same bits
            (folder / INPUT).write_text("".join(f"{x!r}\n" for x in state.ravel().tolist()))

    def _read(self, state: Array, folder: Path) -> None:
        path, size = folder / OUTPUT, math.prod(self.shape)
        if not path.is_file():
            raise MemberError(f"wrote no {OUTPUT}")
        written = path.stat().st_size
        if written != 8 * size if self.format == "binary" else written > 200 * size + 1000:
            raise MemberError(f"wrote {written:,} bytes for {size:,} numbers ({self.format})")
        if self.format == "binary":
            values = np.frombuffer(path.read_bytes(), "<f8")
        else:
            texts = path.read_bytes().lower().replace(b"d", b"e").split()  # Fortran's 1.5D+00
            try:
                values = np.array([float(word) for word in texts])
            except ValueError:
                raise MemberError(f"wrote something other than numbers to {OUTPUT}") from None
        if len(values) != size:
            raise MemberError(f"wrote {len(values):,} numbers instead of {size:,}")
        if not np.isfinite(values).all():
            raise MemberError("wrote numbers that are not finite")
        state[...] = values.reshape(self.shape)
