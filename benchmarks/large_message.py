"""Migrate one state of over 2 GiB. Run it under `mpirun -n 2`, with 12 GB free."""

import time

import numpy as np

from hpcda.numerics.grid import Grid
from hpcda.parallel.communicator import connect
from hpcda.parallel.ensemble import Ensemble
from hpcda.parallel.layout import Layout

SIZE = 2**28 + 2**24  # float64 numbers: 2.125 GiB

comm = connect()
if comm.size != 2:
    raise SystemExit(__doc__)
states = np.arange(SIZE, dtype=float)[None] if comm.is_root else np.zeros((1, SIZE))
ensemble = Ensemble(Layout.even(comm, 2), Grid((SIZE,), (True,)), states)
del states
began = time.perf_counter()
ensemble.resample(np.array([0, 0]))
seconds = time.perf_counter() - began
intact = all(comm.gather(np.array_equal(ensemble.states[0], np.arange(SIZE, dtype=float))))
if comm.is_root:
    print(
        f"{comm.bytes_sent / 2**30} GiB in {comm.messages_sent} pieces, {seconds:.1f} s; intact: "
        f"{intact}"
    )
raise SystemExit(not intact)
