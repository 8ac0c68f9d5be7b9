"""Run in the environment of `particles`: its seconds per particle and step on the Nile."""

import json
import sys
import time

import numpy as np
import particles
from particles import distributions, state_space_models


class Level(state_space_models.StateSpaceModel):
    def PX0(self) -> distributions.Normal:
        return distributions.Normal(scale=1e7**0.5)

    def PX(self, t: int, previous: np.ndarray) -> distributions.Normal:
        return distributions.Normal(loc=previous, scale=1469.1**0.5)

    def PY(self, t: int, previous: np.ndarray, level: np.ndarray) -> distributions.Normal:
        return distributions.Normal(loc=level, scale=15099**0.5)


flow, size = np.loadtxt(sys.argv[1], delimiter=",", skiprows=1)[:, 1], int(sys.argv[2])
model = state_space_models.Bootstrap(ssm=Level(), data=flow)
particles.SMC(fk=model, N=100).run()  # compiles its resampler
smc = particles.SMC(fk=model, N=size, resampling="systematic", ESSrmin=0.5)
began = time.process_time()
smc.run()
print(json.dumps({"seconds": (time.process_time() - began) / size / len(flow), "score": smc.logLt}))
