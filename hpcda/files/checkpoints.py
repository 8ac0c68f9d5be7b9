"""Checkpoints: a folder of checksummed files that one rename makes visible.

Members are stored in the order of their ids, and each tile or part with the runs of its cells, so
any number of ranks can read them back, however they share the members.
"""

import json
import shutil
import zlib
from collections.abc import Callable
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

import numpy as np

from hpcda.errors import HpcdaError, InputError
from hpcda.files.sharing import cross_check, eventually, refresh
from hpcda.files.writing import FORMAT_VERSION, aside_of, discard, pack, sync, unpack, writing
from hpcda.numerics import rows
from hpcda.numerics.weights import Weights
from hpcda.parallel.communicator import Communicator
from hpcda.parallel.ensemble import Ensemble
from hpcda.parallel.layout import Layout
from hpcda.parallel.team import Team
from hpcda.parallel.tile import tiling_for
from hpcda.space.state import Space
from hpcda.space.tiles import Tiling, expand
from hpcda.types import Array, IntArray

_FILE_SIZE = 2**25  # bytes of members in one file, which is read and written whole
_CARRIED, _EXTRA = "carried.", "extra."
_RUNS, _HELD = "runs", "source.h5"
#: The one array of `Snapshot.held` that is a state.
_TRUTH = "truth"


class DamagedCheckpoint(HpcdaError):
    """A file of a checkpoint is missing, cut short or altered."""


@dataclass
class Snapshot:
    """All that a run needs to go on.

    `arrays` and `facts` (JSON) are alike on all ranks. Each of `tiled` has a number for each cell
    of this rank's tile. `held` is the observations' holder's, and empty on other ranks.
    """

    cycles: int
    ensemble: Ensemble
    arrays: dict[str, Array]
    facts: dict[str, Any]
    tiled: dict[str, Array] = field(default_factory=dict)
    held: dict[str, Array] = field(default_factory=dict)


class Checkpoints:
    """The checkpoints in one folder. All methods but `found` are collective."""

    def __init__(self, folder: Path, comm: Communicator, team: Team | None = None) -> None:
        self.folder, self.comm, self.team = folder, comm, team

    def found(self) -> list[Path]:
        """Oldest first."""
        refresh(self.folder)
        return sorted(self.folder.glob("cycle-" + "[0-9]" * 9))

    def save(self, snapshot: Snapshot, keep: int = 2) -> None:
        """Write a checkpoint and read it back. Only then do all but the newest `keep` go."""
        comm, ensemble = self.comm, snapshot.ensemble
        final = self.folder / f"cycle-{snapshot.cycles:09d}"
        # Only the name travels, since each host may mount the folder at a place of its own.
        aside = self.folder / comm.on_root(lambda: _make_aside(final).name)

        even, team = Layout.even(ensemble.layout.comm, ensemble.size), self.team
        piece, own = (f"-{team.comm.rank}", {_RUNS: team.part.runs}) if team else ("", {})
        held = {"states": ensemble.states, "parameters": ensemble.parameters}
        held |= {_CARRIED + name: values for name, values in ensemble.carried.items()}
        if not np.array_equal(even.owners, ensemble.layout.owners):
            held = {name: ensemble.layout.relocate(values, even) for name, values in held.items()}
        files: dict[str, int] = {}
        try:
            with comm.together(), writing(final):
                eventually(aside, aside.is_dir)
                count = max(_FILE_SIZE // max(sum(v[:1].nbytes for v in held.values()), 1), 1)
                for row in range(0, len(even.ids), count):
                    ids = even.ids[row : row + count]
                    part = {name: values[row : row + count] for name, values in held.items()}
                    name = f"members-{ids[0]}-{ids[-1] + 1}{piece}.h5"
                    files |= _write(aside / name, pack(part | own))
                if snapshot.tiled:
                    runs = tiling_for(ensemble.space, comm).runs[comm.rank]
                    tiled = {_RUNS: runs} | {_EXTRA + k: v for k, v in snapshot.tiled.items()}
                    files |= _write(aside / f"tile-{comm.rank}.h5", pack(tiled))
                source = dict(snapshot.held)
                if team and source:
                    truth = {"states": source.pop(_TRUTH)} | own
                    files |= _write(aside / f"{_TRUTH}-0-1{piece}.h5", pack(truth))
                if source and (team is None or team.comm.is_root):
                    files |= _write(aside / _HELD, pack(source))
                if comm.is_root:
                    files |= _write(aside / "shared.h5", pack(_shared(snapshot)))
            files = cross_check(comm, aside, files)
            comm.on_root(lambda: self._commit(aside, final, snapshot, files, keep))
        except HpcdaError:
            if comm.is_root:  # give the space back
                shutil.rmtree(aside, ignore_errors=True)
            raise

    def load(
        self,
        path: Path,
        space: Space,
        vet: Callable[[int, dict[str, Any]], None],
        holds: bool = False,
    ) -> Snapshot:
        """Read one checkpoint. `vet` sees its cycles and facts first, and may refuse them.

        A rank that `holds` gets `Snapshot.held`.
        """
        comm, team = self.comm, self.team
        refresh(path)
        manifest = comm.on_root(lambda: _manifest(path))
        vet(manifest["cycles"], manifest["facts"])
        files, size = manifest["files"], manifest["size"]
        layout = Layout.even(team.across if team else comm, size)
        with comm.together():
            shared = _read(path / "shared.h5", files)
            held = _read_members(path, files, "members", layout.ids, space, team)
            arrays, tiling = _under(_EXTRA, shared), tiling_for(space, comm)
            source = _read(path / _HELD, files) if _HELD in files and holds else {}
            if team and _TRUTH in source:
                source[_TRUTH] = team.own(source[_TRUTH])
            elif holds and any(name.startswith(_TRUTH) for name in files):
                truth = _read_members(path, files, _TRUTH, np.zeros(1, int), space, team)
                source[_TRUTH] = truth["states"]
            tiled = _read_tile(path, files, tiling, comm.rank, manifest["ranks"])
            if manifest["format_version"] == 1:
                tiled = _tiled_of_format_1(arrays, tiling.cells(comm.rank), space.state_size)
        moved = not np.array_equal(shared["owners"], layout.owners)
        if moved and manifest.get("teams", manifest["ranks"]) == layout.comm.size:
            # As they were, so that the same particles migrate.
            even, layout = layout, Layout(layout.comm, shared["owners"])
            held = {name: even.relocate(values, layout) for name, values in held.items()}
        ensemble = Ensemble(layout, space, held["states"], held["parameters"])
        ensemble.carried = _under(_CARRIED, held)
        ensemble.weights = Weights(shared["log_weights"], shared["weights"], *manifest["weights"])
        return Snapshot(manifest["cycles"], ensemble, arrays, manifest["facts"], tiled, source)

    def _commit(
        self, aside: Path, final: Path, snapshot: Snapshot, files: dict[str, int], keep: int
    ) -> None:
        weights = snapshot.ensemble.weights
        content = {
            "cycles": snapshot.cycles,
            "size": snapshot.ensemble.size,
            "ranks": self.comm.size,
            "teams": snapshot.ensemble.layout.comm.size,
            "weights": [weights.effective_size, weights.largest, weights.equal],
            "files": files,
            "facts": snapshot.facts,
        }
        manifest = {"format_version": FORMAT_VERSION, "crc": _crc(content), "content": content}
        with writing(final):
            _write(aside / "manifest.json", json.dumps(manifest, indent=1).encode())
            sync(aside)
            _manifest(aside)
            for stale in self.found():  # only a damaged one can be as new as this
                if stale >= final:
                    discard(stale)
            aside.rename(final)
            sync(self.folder)
            for old in self.found()[:-keep]:
                discard(old)


def _make_aside(final: Path) -> Path:
    aside = aside_of(final)
    with writing(final):
        aside.mkdir(parents=True)
    return aside


def _shared(snapshot: Snapshot) -> dict[str, Array]:
    weights = snapshot.ensemble.weights
    return {
        "owners": snapshot.ensemble.layout.owners,
        "log_weights": weights.logs,
        "weights": weights.values,
        **{_EXTRA + name: array for name, array in snapshot.arrays.items()},
    }


def _under(prefix: str, arrays: dict[str, Array]) -> dict[str, Array]:
    return {k.removeprefix(prefix): v for k, v in arrays.items() if k.startswith(prefix)}


def _crc(content: dict[str, Any]) -> int:
    return zlib.crc32(json.dumps(content).encode())


def _write(path: Path, content: bytes) -> dict[str, int]:
    path.write_bytes(content)
    sync(path)
    return {path.name: zlib.crc32(content)}


def _read(path: Path, files: dict[str, int]) -> dict[str, Array]:
    try:
        content = path.read_bytes()
    except OSError as error:
        raise DamagedCheckpoint(f"{path} cannot be read ({error.strerror})") from None
    if zlib.crc32(content) != files[path.name]:
        raise DamagedCheckpoint(f"{path} is cut short or altered")
    return unpack(content)


def _read_members(
    path: Path, files: dict[str, int], kind: str, ids: Array, space: Space, team: Team | None
) -> dict[str, Array]:
    """The consecutive `ids`, or this rank's part of them, from the files of one `kind`.

    A rank with none reads the first file, for the arrays' shapes.
    """
    low, high = (int(ids[0]), int(ids[-1]) + 1) if len(ids) else (0, 0)
    whole, rank = np.array([[0, space.state_size]]), team.comm.rank if team else 0
    own, shape = (
        (team.part.runs, team.part.space.state_shape) if team else (whole, space.state_shape)
    )
    numbers = {n: [*map(int, Path(n).stem.split("-")[1:])] for n in files if n.startswith(kind)}
    held: dict[str, Array] = {}
    same_parts = False
    # This rank's own piece comes first: if it is cut as it was, no other need be read.
    for name in sorted(numbers, key=lambda name: numbers[name][2:] != [rank]):
        first, end, *piece = numbers[name]
        if first >= max(high, 1) or end <= low or (same_parts and piece != [rank]):
            continue
        stored, start, stop = _read(path / name, files), max(first, low), min(end, high)
        runs = stored.pop(_RUNS, whole)
        same_parts |= bool(piece == [rank] and np.array_equal(runs, own))
        for key, values in stored.items():
            # With parts, all that a member carries is a state.
            divided, values = (
                key != "parameters" and (team or piece),
                values[start - first : stop - first],
            )
            if key not in held:
                held[key] = np.empty(
                    (len(ids), *(shape if divided else values.shape[1:])), values.dtype
                )
            target = held[key][start - low : stop - low]
            if divided:
                _copy_shared_cells(space, values, runs, target, own)
            else:
                target[...] = values
    return dict(sorted(held.items()))


def _copy_shared_cells(
    space: Space, source: Array, source_runs: IntArray, target: Array, target_runs: IntArray
) -> None:
    ours, theirs = (Tiling(space, 1, [runs]) for runs in (target_runs, source_runs))
    for into, out_of in zip(
        ours.meets(0, theirs).values(), theirs.meets(0, ours).values(), strict=True
    ):
        rows.flatten(target)[:, expand(into)] = rows.flatten(source)[:, expand(out_of)]


def _read_tile(
    path: Path, files: dict[str, int], tiling: Tiling, rank: int, writers: int
) -> dict[str, Array]:
    """This rank's cells, from its own file if the ranks are as many as before, or else from all."""
    tiled: dict[str, Array] = {}
    for writer in [rank] if writers == tiling.count else range(writers):
        if (name := f"tile-{writer}.h5") in files:
            stored = _read(path / name, files)
            owners, positions = tiling.locate(expand(stored[_RUNS]))
            mine = owners == rank
            if writers == tiling.count and not (mine.all() and len(mine) == tiling.sizes[rank]):
                return _read_tile(
                    path, files, tiling, rank, writers + 1
                )  # the tiles were cut otherwise
            for key, values in _under(_EXTRA, stored).items():
                kept = tiled.setdefault(key, np.zeros(tiling.sizes[rank], values.dtype))
                kept[positions[mine]] = values[mine]
    return tiled


def _tiled_of_format_1(arrays: dict[str, Array], cells: Array, size: int) -> dict[str, Array]:
    """Format 1 kept inflation's alarms whole, one for each grid point or one for the state."""
    alarms = arrays.get("memory.inflation_alarms")
    if alarms is None:
        return {}
    arrays["memory.inflation_alarms"] = alarms[:1]
    return {"inflation_alarms": np.resize(alarms, size)[cells]}


def _manifest(path: Path) -> dict[str, Any]:
    try:
        manifest = json.loads((path / "manifest.json").read_bytes())
        if manifest["format_version"] > FORMAT_VERSION:
            raise InputError(f"{path} needs a newer hpcda.")
        if manifest["crc"] == _crc(manifest["content"]):
            return manifest["content"] | {"format_version": manifest["format_version"]}
    except InputError:
        raise
    except (OSError, ValueError, KeyError, TypeError):
        pass
    raise DamagedCheckpoint(f"{path / 'manifest.json'} is missing, cut short or altered")
