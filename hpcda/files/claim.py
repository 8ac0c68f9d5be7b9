"""One job at a time in a folder, without file locks.

A job leaves an empty file whose name says who it is, and then looks for others'. Of two that
start together, at least one sees the other. The holder's heartbeat touches its file every
few seconds. A claim from this machine is dead when its process is; one from elsewhere, when it
falls silent.
"""

import contextlib
import errno
import os
import random
import re
import secrets
import socket
import time
import zlib
from pathlib import Path

from hpcda.errors import InputError, RunError
from hpcda.files.sharing import refresh
from hpcda.process import Companion

HEARTBEAT = 2.0  # seconds
LEASE = 60.0  # seconds of silence after which another machine's claim is dead

_PREFIX = ".claim+"
_ATTEMPTS = 5
_GONE = (errno.ENOENT, errno.ESTALE)  # NFS gives the second for a file that another host removed


class Claim:
    """One job's hold on a folder, as the file `path`."""

    def __init__(self, folder: Path) -> None:
        self.folder = folder
        job = os.environ.get("SLURM_JOB_ID", "")
        who = (socket.gethostname()[:64], job[:20], os.getpid(), _birth(os.getpid()), _machine())
        words = [re.sub(r"[^\w.-]", "_", str(word)) for word in (*who, secrets.token_hex(4))]
        self.path = folder / (_PREFIX + "+".join(words))
        self._heartbeat: Companion | None = None

    @property
    def taken(self) -> bool:
        return self._heartbeat is not None

    def take(self) -> None:
        for _ in range(_ATTEMPTS):
            self.path.touch()
            rival = self._rival()
            if rival is None:
                program = Path(__file__).with_name("heartbeat.py")
                self._heartbeat = Companion(program, str(self.path.absolute()), str(HEARTBEAT))
                return
            self.path.unlink(missing_ok=True)
            time.sleep(random.uniform(0.02, 0.3))  # the other may be backing off too, or dying
        assert rival is not None
        _, host, job, process, *_ = rival.name.split("+")
        holder = f"process {process} on {host}" + (f" (SLURM job {job})" if job else "")
        raise InputError(
            f"{self.folder} is in use by {holder}. Wait for it to end, or choose another --out."
        )

    def confirm(self) -> None:
        """Call before writing: a job that was suspended for long may have been given up."""
        try:
            os.utime(self.path)
        except OSError as error:
            if error.errno not in _GONE:
                raise RunError(f"cannot write in {self.folder}: {error.strerror}.") from None
            raise RunError(
                f"this job's claim on {self.folder} is gone: the folder was removed, or another "
                f"job took it over while this one was silent for {LEASE:.0f} s. Nothing more is "
                "written."
            ) from None

    def release(self) -> None:
        with contextlib.suppress(OSError):
            self.path.unlink()
        if self._heartbeat:
            self._heartbeat.end()
            self._heartbeat = None

    def _rival(self) -> Path | None:
        """A living claim other than this one. Dead ones are removed."""
        refresh(self.folder)
        for other in sorted(self.folder.glob(_PREFIX + "+".join("*" * 6))):
            if other != self.path:
                try:
                    if self._lives(other):
                        return other
                    other.unlink()
                except OSError as error:
                    if error.errno not in _GONE:  # else it has just been released
                        raise
        return None

    def _lives(self, other: Path) -> bool:
        _, _, _, process, birth, machine, *_ = other.name.split("+")
        if birth and machine == _machine() and process.isdecimal():
            if _birth(int(process)) == birth:
                return True
            if other.stat().st_uid == os.getuid():  # /proc may hide other users' processes
                return False
        first, deadline = _touched(other), time.monotonic() + LEASE
        while _touched(other) == first:
            self.path.touch()  # its time is the file server's, whatever this node's clock says
            if self.path.stat().st_mtime - first > LEASE or time.monotonic() > deadline:
                return False
            time.sleep(HEARTBEAT / 10)
        return True


def _touched(path: Path) -> float:
    refresh(path)
    return path.stat().st_mtime


def _birth(process: int) -> str:
    """When a living process began, which tells it from a later one with its number; else ""."""
    try:
        fields = Path(f"/proc/{process}/stat").read_bytes().rpartition(b")")[2].split()
    except OSError:
        return ""
    return "" if fields[0] in (b"Z", b"X") else fields[19].decode()


def _machine() -> str:
    """Alike for processes that can see each other: one boot, and one container."""
    try:
        boot = Path("/proc/sys/kernel/random/boot_id").read_text()
        space = Path("/proc/self/ns/pid").readlink()
    except OSError:
        return secrets.token_hex(4)
    return f"{zlib.crc32(f'{socket.gethostname()}{boot}{space}'.encode()):08x}"
