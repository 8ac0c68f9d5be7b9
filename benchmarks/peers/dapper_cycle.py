"""Run in DAPPER's own environment: its seconds per Lorenz-96 cycle, with diagnostics."""

import json
import sys
import time

import dapper
import dapper.da_methods as methods
import dapper.tools.progressbar
from dapper.mods.Lorenz96.sakov2008 import HMM

dapper.tools.progressbar.disable_progbar = True
case, cycles, burn_in, seed = sys.argv[1], *map(int, sys.argv[2:])
method = {
    "etkf": methods.EnKF("Sqrt", N=24, infl=1.013, rot=True),
    "bootstrap": methods.PartFilt(N=1000, reg=1.0, NER=0.5),
    "letkf": methods.LETKF(N=20, loc_rad=7.3 / 1.82, infl=1.02, rot=True),
}[case]
HMM.tseq = dapper.mods.Chronology(0.05, dko=1, Ko=cycles - 1, BurnIn=0.05 * burn_in)
dapper.set_seed(seed)
truth, observations = HMM.simulate()
began = time.process_time()
method.assimilate(HMM, truth, observations)
seconds = time.process_time() - began
method.stats.average_in_time()
print(json.dumps({"seconds": seconds / cycles, "score": method.avrgs.err.rms.a.val}))
