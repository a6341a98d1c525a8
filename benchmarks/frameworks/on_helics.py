"""The loop on HELICS, with raw bytes as its cheapest values: python on_helics.py TICKS RESULT CORE."""

import multiprocessing
import os
import sys

import helics as h
import loop
import numpy as np


def member(name, ticks, result, core, root_pid):
    info = h.helicsCreateFederateInfo()
    h.helicsFederateInfoSetCoreTypeFromString(info, core)
    where = f"--broker_address=bench{root_pid}" if core == "ipc" else ""  # the others default to loopback
    h.helicsFederateInfoSetCoreInitString(info, f"--federates=1 --name={name}{root_pid} {where}")
    h.helicsFederateInfoSetTimeProperty(info, h.HELICS_PROPERTY_TIME_PERIOD, loop.PERIODS[name])
    h.helicsFederateInfoSetFlagOption(info, h.HELICS_FLAG_UNINTERRUPTIBLE, True)
    federate = h.helicsCreateValueFederate(name, info)
    output = h.helicsFederateRegisterGlobalPublication(federate, name, h.HELICS_DATA_TYPE_RAW, "")
    sources = {other: h.helicsFederateRegisterSubscription(federate, other, "") for other in loop.READS[name]}
    h.helicsFederateEnterExecutingMode(federate)
    values, stopwatch = {other: loop.first_value(other) for other in sources}, loop.Stopwatch(ticks, root_pid, result)
    for tick in range(0, ticks, loop.PERIODS[name]):
        if tick:
            h.helicsFederateRequestTime(federate, tick)
            for other, source in sources.items():
                if h.helicsInputIsUpdated(source):
                    values[other] = np.frombuffer(h.helicsInputGetBytes(source))
        value = loop.compute(name, tick, *values.values())
        if name == "plant":
            stopwatch.note(tick, value)
        h.helicsPublicationPublishBytes(output, value.tobytes())
    h.helicsFederateRequestTime(federate, ticks)
    h.helicsFederateDisconnect(federate)


if __name__ == "__main__":
    core = sys.argv[3]
    listen = f"--local_interface=bench{os.getpid()}" if core == "ipc" else ""
    broker = h.helicsCreateBroker(core, f"bench{os.getpid()}", f"--federates=4 {listen}")
    arguments = int(sys.argv[1]), sys.argv[2], core, os.getpid()
    spawn = multiprocessing.get_context("spawn")
    processes = [spawn.Process(target=member, args=(name, *arguments)) for name in loop.PERIODS]
    for process in processes:
        process.start()
    for process in processes:
        process.join()
    h.helicsBrokerDisconnect(broker)
