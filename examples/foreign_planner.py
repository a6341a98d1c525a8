"""A lockstep planner that uses only pyzmq and msgpack, as a pattern for one in another language.

The manual's page "Time and the wire protocol" explains each message. To run it:

packloop run rig-20 --set "planner={command: [python, examples/foreign_planner.py], period_s: 5}"
"""

import os
import struct

import msgpack
import zmq

context = zmq.Context()
control = context.socket(zmq.DEALER)
control.connect(os.environ["PACKLOOP_CONTROL"])
control.send(msgpack.packb({"type": "hello", "protocol": 1}))
setup = msgpack.unpackb(control.recv())
cells = len(setup["pack"]["capacity_Ah"]) // 8

sockets, endpoints = {}, {}
for side, kind in (("inputs", zmq.PULL), ("outputs", zmq.PUSH)):
    for link in setup[side]:
        socket = sockets[link["name"]] = context.socket(kind)
        socket.hwm = link["queue"]
        if link["bind"]:
            socket.bind(link["bind"])
            endpoints[link["name"]] = socket.last_endpoint.decode()
control.send(msgpack.packb({"type": "ready", "endpoints": endpoints}))
start = msgpack.unpackb(control.recv())
for name in sockets.keys() - endpoints.keys():
    sockets[name].connect(start["endpoints"][name])


def time_of(clock, step):
    return step * clock[0] // clock[1]


def last_step(clock, time_ns):
    return ((time_ns + 1) * clock[1] - 1) // clock[0]


def stamp_read_at(link, time_ns):
    clock = link["writer_clock"]
    return -1 if time_ns < link["delay_ns"] else time_of(clock, last_step(clock, time_ns - link["delay_ns"]))


def is_read(link, stamp_ns):
    clock = link["reader_clock"]
    first_chance_ns = time_of(clock, last_step(clock, stamp_ns + link["delay_ns"] - 1) + 1)
    return first_chance_ns <= setup["end_ns"] and stamp_read_at(link, first_chance_ns) == stamp_ns


def send(link, stamp_ns, discharge, charge):
    fields = {
        "discharge_shares": struct.pack(f"<{cells}d", *discharge),
        "charge_shares": struct.pack(f"<{cells}d", *charge),
    }
    sockets[link["name"]].send(msgpack.packb([1, stamp_ns, "Plan", fields]))


for link in setup["outputs"]:
    if link["delay_ns"]:
        send(link, -1, [1] * cells, [1] * cells)

stamps, inputs, end_ns, step = {}, {}, setup["end_ns"], 0
while (time_ns := time_of(setup["clock"], step)) <= end_ns:
    for link in setup["inputs"]:
        while stamps.get(link["input"]) != stamp_read_at(link, time_ns) and time_ns <= end_ns:
            if sockets[link["name"]].poll(100):
                _, stamps[link["input"]], _, inputs[link["input"]] = msgpack.unpackb(sockets[link["name"]].recv())
            elif control.poll(0):  # the run is ending early
                last_ns = msgpack.unpackb(control.recv()).get("time_ns")
                end_ns = -1 if last_ns is None else last_ns
    if time_ns <= end_ns:
        soc = struct.unpack(f"<{cells}d", inputs["measurement"]["soc"])
        for link in setup["outputs"]:
            if is_read(link, time_ns):
                send(link, time_ns, [q**8 for q in soc], [(1 - q) ** 8 for q in soc])
    step += 1

control.send(msgpack.packb({"type": "done"}))
while msgpack.unpackb(control.recv())["type"] != "exit":
    pass
context.destroy(linger=0)
