"""The loop on mosaik, a process for each simulator: python on_mosaik.py TICKS RESULT."""

import os
import sys

import loop
import mosaik_api_v3
import numpy as np


class Member(mosaik_api_v3.Simulator):
    def __init__(self):
        model = {"public": True, "params": [], "attrs": ["out", *loop.PERIODS]}
        super().__init__({"type": "time-based", "models": {"Member": model}})

    def init(self, sid, time_resolution=1.0, **options):
        self.name, self.stopwatch = sid, loop.Stopwatch(*options["stopwatch"])
        return self.meta

    def create(self, num, model, **_):
        return [{"eid": "member", "type": model}]

    def step(self, time, inputs, max_advance):
        values = (np.array(*inputs["member"][other].values()) for other in loop.READS[self.name])
        self.value = loop.compute(self.name, time, *values)
        if self.name == "plant":
            self.stopwatch.note(time, self.value)
        return time + loop.PERIODS[self.name]

    def get_data(self, outputs):
        return {"member": {"out": self.value.tolist()}}


if __name__ == "__main__" and len(sys.argv) == 2:  # started by mosaik, with its address
    mosaik_api_v3.start_simulation(Member())
elif __name__ == "__main__":
    import mosaik

    ticks, starter = int(sys.argv[1]), {"Member": {"cmd": f"%(python)s {__file__} %(addr)s"}}
    with mosaik.World(starter, {"addr": ("127.0.0.1", None)}, skip_greetings=True) as world:
        stopwatch = [ticks, os.getpid(), sys.argv[2]]
        members = {name: world.start("Member", sim_id=name, stopwatch=stopwatch).Member() for name in loop.PERIODS}
        for name, reads in loop.READS.items():
            for other in reads:
                first = {"out": loop.first_value(other).tolist()}
                world.connect(members[other], members[name], ("out", other), time_shifted=True, initial_data=first)
        world.run(until=ticks, print_progress=False)
