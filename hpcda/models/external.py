"""A model that is a program in any language, coupled through files."""

import math
import os
import shutil
import signal
import subprocess
import tempfile
from pathlib import Path
from typing import Annotated, Literal

import numpy as np
from annotated_types import Ge, Gt, Le, MinLen

from hpcda.errors import InputError
from hpcda.models.base import Model
from hpcda.types import Array, Count, Positive, Whole

INPUT, OUTPUT, LOG = "state.in", "state.out", "model.log"
KEPT_FAILURES = 5  # folders a rank leaves for the user to look into

#: With these in its environment, a program that starts MPI would try to join our job.
LAUNCHER_VARIABLES = (
    *("PMI_", "PMIX_", "OMPI_", "ORTE_", "PRTE_", "HYDRA_", "HYDI_", "I_MPI_HYDRA_", "PALS_"),
    *("MPI_LOCAL", "MPIR_CVAR_CH3_INTERFACE_HOSTNAME", "MV2_COMM_WORLD_"),
    *("SLURM_STEP", "SLURM_PMI", "SLURM_PROCID", "SLURM_LOCALID", "SLURM_GTIDS", "SLURM_SRUN_"),
)


class MemberError(Exception):
    """One run of the program went wrong. The message completes "The program ..."."""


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
    ) -> None:
        self.shape = (shape,) if isinstance(shape, int) else tuple(shape)
        self.dt, self.periodic, self.fields, self.spin_up = dt, periodic, tuple(fields), spin_up
        self.format, self.timeout, self.retries = format, timeout, retries
        self.last_failure: str | None = None
        axes = len(self.shape) - bool(fields)
        if not isinstance(periodic, bool) and len(periodic) != axes:
            raise InputError(f"model.periodic must be one answer, or one for each of {axes} axes.")
        self._command = [*_starter(Path(program), interpreter), *arguments]
        if any("\0" in word for word in self._command):
            raise InputError("model.arguments cannot hold a null character.")
        self._inputs = _contents(Path(inputs)) if inputs else []
        self._scratch = Path(scratch or tempfile.gettempdir()).absolute()
        nearest = next(p for p in (self._scratch, *self._scratch.parents) if p.exists())
        if not (nearest.is_dir() and os.access(nearest, os.W_OK)):
            raise InputError(f"model.scratch: cannot make folders in {self._scratch}.")
        self._kept: list[Path] = []

    def step(self, states: Array, time: float) -> None:
        for state in states:
            if np.isfinite(state).all():  # else it failed earlier, and waits to be replaced
                state[...] = self._advance(state, time)

    def _advance(self, state: Array, time: float) -> Array | float:
        for _ in range(1 + self.retries):
            self._scratch.mkdir(parents=True, exist_ok=True)
            folder = Path(tempfile.mkdtemp(prefix="hpcda-member-", dir=self._scratch))
            try:
                self._write(folder, state)
                self._run(folder, time)
                result = self._read(folder / OUTPUT)
            except (MemberError, OSError) as error:
                self._record(error, folder, time)
            else:
                shutil.rmtree(folder, ignore_errors=True)
                return result
        return np.nan

    def _write(self, folder: Path, state: Array) -> None:
        for path in self._inputs:
            (folder / path.name).symlink_to(path)
        if self.format == "binary":
            (folder / INPUT).write_bytes(state.astype("<f8").tobytes())
        else:  # `repr` gives the shortest text that reads back to the same bits
            (folder / INPUT).write_text("".join(f"{x!r}\n" for x in state.ravel().tolist()))

    def _run(self, folder: Path, time: float) -> None:
        environment = {
            name: value
            for name, value in os.environ.items()
            if not name.startswith(LAUNCHER_VARIABLES) or name.startswith("OMPI_ALLOW_")
        }
        with (folder / LOG).open("wb") as log:
            # In a session of its own, so that a time-out ends whatever it has started too.
            child = subprocess.Popen(
                [*self._command, INPUT, OUTPUT, repr(float(time)), repr(float(self.dt))],
                cwd=folder,
                env=environment | {"PWD": str(folder)},
                stdin=subprocess.DEVNULL,
                stdout=log,
                stderr=log,
                start_new_session=True,
            )
        try:
            status = child.wait(self.timeout)
        except subprocess.TimeoutExpired:
            raise MemberError(f"ran past model.timeout, {self.timeout:g} s") from None
        finally:
            if child.poll() is None:
                os.killpg(child.pid, signal.SIGKILL)
                child.wait()
        if status < 0:
            raise MemberError(f"was ended by signal {-status} ({signal.strsignal(-status)})")
        if status:
            raise MemberError(f"exited with status {status}")

    def _read(self, path: Path) -> Array:
        size = math.prod(self.shape)
        if not path.is_file():
            raise MemberError(f"wrote no {OUTPUT}")
        written = path.stat().st_size
        if written != 8 * size if self.format == "binary" else written > 200 * size + 1000:
            raise MemberError(f"wrote {written:,} bytes for {size:,} numbers ({self.format})")
        if self.format == "binary":
            values = np.frombuffer(path.read_bytes(), "<f8")
        else:
            words = path.read_bytes().lower().replace(b"d", b"e").split()  # Fortran's 1.5D+00
            try:
                values = np.array([float(word) for word in words])
            except ValueError:
                raise MemberError(f"wrote something other than numbers to {OUTPUT}") from None
        if len(values) != size:
            raise MemberError(f"wrote {len(values):,} numbers instead of {size:,}")
        if not np.isfinite(values).all():
            raise MemberError("wrote numbers that are not finite")
        return values.reshape(self.shape)

    def _record(self, error: Exception, folder: Path, time: float) -> None:
        cause = error if isinstance(error, MemberError) else f"could not be run ({error})"
        said = _last_line(folder / LOG)
        self.last_failure = (
            f"At time {time:g} the model's program {cause}"
            f"{f', saying {said!r}' if said else ''}. Its files are in {folder}"
        )
        self._kept.append(folder)
        if len(self._kept) > KEPT_FAILURES:
            shutil.rmtree(self._kept.pop(0), ignore_errors=True)


def _starter(program: Path, interpreter: tuple[str, ...]) -> list[str]:
    """The words that start the program, from any working directory."""
    program = program.absolute()
    if not program.is_file():
        raise InputError(f"model.program: there is no file {program}. Has it been compiled?")
    if not interpreter:
        if not os.access(program, os.X_OK):
            raise InputError(
                f"model.program: {program} is not executable. Use chmod +x, or name a "
                'model.interpreter, as in ["python3"].'
            )
        return [str(program)]
    found = shutil.which(interpreter[0])
    if found is None:
        raise InputError(f"model.interpreter: there is no command '{interpreter[0]}'.")
    return [str(Path(found).absolute()), *interpreter[1:], str(program)]


def _contents(inputs: Path) -> list[Path]:
    if not inputs.is_dir():
        raise InputError(f"model.inputs: there is no folder {inputs}.")
    # A link under one of our own names would let a run write through it, over the user's file.
    return [path for path in inputs.absolute().iterdir() if path.name not in (INPUT, OUTPUT, LOG)]


def _last_line(log: Path) -> str:
    if not log.is_file():
        return ""
    with log.open("rb") as file:
        file.seek(max(log.stat().st_size - 200, 0))
        return file.read().decode(errors="replace").strip().rpartition("\n")[2]
