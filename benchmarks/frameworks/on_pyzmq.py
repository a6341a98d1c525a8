"""The loop on bare pyzmq, with raw bytes and no checks, as the floor: python on_pyzmq.py TICKS RESULT."""

import multiprocessing
import os
import sys
import tempfile

import loop
import numpy as np
import zmq


def member(name, ticks, result, folder, root_pid, all_done):
    context, period = zmq.Context(), loop.PERIODS[name]
    sources = {other: context.socket(zmq.PULL) for other in loop.READS[name]}
    sinks = {other: context.socket(zmq.PUSH) for other, reads in loop.READS.items() if name in reads}
    for other, socket in sources.items():
        socket.bind(f"ipc://{folder}/{other}-{name}")
    for other, socket in sinks.items():
        socket.connect(f"ipc://{folder}/{name}-{other}")
    values, stopwatch = {other: loop.first_value(other) for other in sources}, loop.Stopwatch(ticks, root_pid, result)
    for tick in range(0, ticks, period):
        for other, socket in sources.items():
            if tick and (tick - 1) % loop.PERIODS[other] == 0:
                values[other] = np.frombuffer(socket.recv())
        value = loop.compute(name, tick, *values.values())
        if name == "plant":
            stopwatch.note(tick, value)
        for other, socket in sinks.items():
            slower = loop.PERIODS[other] > period
            if tick + 1 < ticks and (not slower or (tick + 1) % loop.PERIODS[other] == 0):
                socket.send(value.tobytes())
    all_done.wait()  # the demand runs far ahead, and would take its unread samples with it
    context.destroy(linger=0)


if __name__ == "__main__":
    with tempfile.TemporaryDirectory() as sockets:
        spawn = multiprocessing.get_context("spawn")
        arguments = int(sys.argv[1]), sys.argv[2], sockets, os.getpid(), spawn.Barrier(len(loop.PERIODS))
        processes = [spawn.Process(target=member, args=(name, *arguments)) for name in loop.PERIODS]
        for process in processes:
            process.start()
        for process in processes:
            process.join()
