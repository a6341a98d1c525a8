import ctypes
import functools
import re
import subprocess

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from packloop.hil_bridge.emulator.dsp import DspState, SerialWire
from packloop.hil_bridge.rigs.can_frames import CanCodec, crc8
from packloop.hil_bridge.rigs.frames import ENABLED, FAULT, TIMED_OUT, Frame, FrameReader, encode
from support import ROOT, fewer, tool

SOURCE = ROOT / "hil_bridge/dsp/packloop_link.c"
HARNESS = f"""#include "{SOURCE}"
int size(void) {{ return (int)sizeof(pl_link); }}
"""
counts = st.lists(st.integers(-32768, 32767) | st.just(0x5AA5), min_size=4, max_size=4).map(np.array)
garbage = st.lists(st.binary(max_size=9) | st.just(b"\xa5\x5a\x01\x04"), max_size=3).map(b"".join)


def command(flags, sequence, value=1000):
    return encode(Frame(flags, sequence, np.full(4, value)))


def test_the_serial_frame_is_the_documented_one():
    frame = encode(Frame(ENABLED, 0x0102, np.array([1000, -2])))
    crc = 0xFFFF
    for bit in "".join(f"{byte:08b}" for byte in frame[2:-2]):
        crc = (crc << 1 & 0xFFFF) ^ (0x1021 * (crc >> 15 != int(bit)))
    assert frame == bytes.fromhex("a55a 01 02 0201 e803 feff") + crc.to_bytes(2, "little")


@given(st.lists(st.tuples(garbage, counts), max_size=5), st.integers(1, 30))
def test_the_reader_finds_every_frame_among_garbage_in_any_pieces(parts, piece):
    stream = b"".join(junk + encode(Frame(1, number, values)) for number, (junk, values) in enumerate(parts))
    reader = FrameReader(4)
    found = [frame for start in range(0, len(stream), piece) for frame in reader.feed(stream[start : start + piece])]
    assert [(frame.sequence, frame.counts.tolist()) for frame in found] == [
        (n, v.tolist()) for n, (_, v) in enumerate(parts)
    ]


def test_no_flipped_bit_passes():
    frame = int.from_bytes(command(ENABLED, 5))
    assert not any(FrameReader(4).feed((frame ^ 1 << bit).to_bytes(16)) for bit in range(128))


def test_crc8_has_its_standard_check_value():
    assert crc8(b"123456789") == 0x4B


def test_half_a_set_of_can_frames_is_never_applied():
    codec = CanCodec("References", 7)
    first, second, third = (codec.encode(Frame(ENABLED, n, np.arange(7) * -n)) for n in (1, 2, 3))
    corrupt = (third[1][0], bytes([third[1][1][0] ^ 1]) + third[1][1][1:])
    broken = [*first[:2], *second[2:], third[0], corrupt, (third[1][0], third[1][1][:5]), third[2]]
    assert not any(codec.gather(*packet) for packet in broken)
    whole = codec.gather(*third[1])
    assert (whole.sequence, whole.counts.tolist()) == (3, [0, -3, -6, -9, -12, -15, -18])


@given(st.lists(st.tuples(st.integers(0xFF, 0x103), st.binary(max_size=8)), max_size=2))
def test_stray_can_frames_never_make_a_set(packets):
    codec = CanCodec("References", 7)
    assert not any(codec.gather(*packet) for packet in packets)


@pytest.fixture(scope="module")
def compiled(tmp_path_factory):
    return functools.cache(lambda cells: compile_for(cells, tmp_path_factory.mktemp("dsp") / "link.so"))


@pytest.fixture(scope="module")
def library(compiled):
    return compiled(4)


def compile_for(cells, path):
    strict = [
        f"-DPL_CELLS={cells}",
        "-std=c99",
        "-pedantic",
        "-Wall",
        "-Wextra",
        "-Wconversion",
        "-Werror",
        "-fsanitize=undefined",
        "-fsanitize-undefined-trap-on-error",
    ]
    subprocess.run(
        [tool("cc"), *strict, "-shared", "-fPIC", "-xc", "-", "-o", path], input=HARNESS, text=True, check=True
    )
    return ctypes.CDLL(path)


class CDsp:
    def __init__(self, library):
        self.c, self.link = library, (ctypes.c_int16 * (library.size() // 2))()
        self.c.pl_init(self.link, 500)

    def feed(self, data, now_ms):
        """The reports that it answers with. Each octet has junk above it, as a 16-bit byte from a UART may."""
        reply, answers = (ctypes.c_uint16 * 16)(), b""
        for octet in data:
            if self.c.pl_receive(self.link, octet | 0xC300, ctypes.c_uint32(now_ms)) & 0xFFFF:
                self.c.pl_report(self.link, self.link, reply)  # its references stand first, so it reports those
                answers += bytes(list(reply))
        return answers

    def feed_can(self, frame_id, data, now_ms, cells):
        octets, reply = (ctypes.c_uint16 * 8)(*(octet | 0xC300 for octet in data)), (ctypes.c_uint16 * 8)()
        if not self.c.pl_can_receive(self.link, frame_id, octets, len(data), ctypes.c_uint32(now_ms)) & 0xFFFF:
            return []
        return [
            (self.c.pl_can_report(self.link, self.link, group, reply) & 0xFFFF, bytes(list(reply)))
            for group in range(-(-cells // 3))
        ]

    def tick(self, now_ms, fault=False, cells=4):
        self.c.pl_tick(self.link, ctypes.c_uint32(now_ms), int(fault))
        return list(self.link[:cells])


def test_the_c_file_uses_no_type_whose_size_differs_on_the_dsp():
    code = re.sub(r"/\*.*?\*/", "", SOURCE.read_text(), flags=re.S)
    assert not re.findall(r"\b(char|u?int8_t|int|short|long|double|sizeof|memcpy)\b", code)


def test_the_c_side_times_out_across_a_wrapping_clock_and_a_backlog_cannot_restart_it(library):
    dsp, start_ms = CDsp(library), 2**32 - 100
    dsp.feed(command(ENABLED, 1), start_ms)
    assert dsp.tick(start_ms) == [0] * 4  # locked after a reset
    dsp.feed(command(0, 65535) + command(ENABLED, 0, -32768), start_ms)
    assert dsp.tick(start_ms + 500) == [-32768] * 4
    assert dsp.tick(start_ms + 501) == [0] * 4
    (report,) = FrameReader(4).feed(dsp.feed(command(ENABLED, 1), start_ms + 502))
    assert report.flags & (TIMED_OUT | ENABLED) == TIMED_OUT and not report.counts.any()


@given(
    st.lists(
        st.tuples(
            garbage,
            st.sampled_from([0, 1, 1, 1, 0x81]),
            st.integers(-1, 2),
            counts,
            st.sampled_from([0, 10, 499, 600]),
            st.integers(0, 9),
        )
    )
)
def test_the_c_side_answers_as_the_python_side_does(library, events):
    dsp, model, wire = CDsp(library), DspState(4, 500, 2**16), SerialWire(4)
    now_ms, sequence = 0, 65533
    for junk, flags, advance, values, waited_ms, health in events:
        now_ms, sequence = now_ms + waited_ms, (sequence + advance) % 2**16
        model.tick(now_ms, fault=health == 9)
        assert dsp.tick(now_ms, fault=health == 9) == model.counts.tolist()
        data, expected = junk + encode(Frame(flags, sequence, values)), b""
        for each in wire.commands(data):
            model.apply(each, now_ms)
            expected += wire.encode(model.report(model.counts))
        assert dsp.feed(data, now_ms) == expected


def test_the_c_side_names_a_brief_fault_until_it_is_disabled(library):
    dsp = CDsp(library)
    dsp.feed(command(0, 1) + command(ENABLED, 2), 0)
    dsp.tick(1, fault=True), dsp.tick(2)
    during, after = FrameReader(4).feed(dsp.feed(command(ENABLED, 3) + command(0, 4), 10))
    assert during.flags & (FAULT | ENABLED) == FAULT and not after.flags & FAULT


def test_the_can_frame_is_the_released_one():
    ((frame_id, data),) = CanCodec("References", 2).encode(Frame(ENABLED, 5, np.array([1000, -2])))
    body = bytes.fromhex("e803 feff 0000 25")
    assert (frame_id, data) == (0x100, body + bytes([crc8(b"\x00\x01" + body)]))


@pytest.mark.parametrize("cells", [1, 20, 48])
@fewer(40)
@given(st.integers(0, 2**32))
def test_the_c_side_answers_on_can_as_the_python_codec_does(compiled, cells, seed):
    dsp, model, random = CDsp(compiled(cells)), DspState(cells, 500, 32), np.random.default_rng(seed)
    (bridge, down), up = (CanCodec("References", cells) for _ in range(2)), CanCodec("Currents", cells)
    now_ms = sequence = 0
    for _ in range(12):
        now_ms += int(random.choice([10, 10, 10, 499, 600]))
        sequence += int(random.choice([1, 1, 1, 0, -1, 15, 16]))
        model.tick(now_ms, fault := random.random() < 0.05)
        assert dsp.tick(now_ms, fault, cells) == model.counts.tolist()
        packets = bridge.encode(Frame(int(random.random() < 0.7), sequence, random.integers(-32768, 32768, cells)))
        frame_id, data = packets[at := random.integers(len(packets))]
        flipped = (int.from_bytes(data) ^ 1 << int(random.integers(64))).to_bytes(8)
        mishaps = [
            [],
            [(frame_id, flipped)],
            [(frame_id, data[:5])],
            [(frame_id, data)] * 2,
            [(0xFF, data), packets[at]],
        ]
        if random.random() < 0.3:
            packets[at : at + 1] = mishaps[random.integers(len(mishaps))]
        for packet in packets:
            if whole := down.gather(*packet):
                model.apply(whole, now_ms)
            assert dsp.feed_can(*packet, now_ms, cells) == (up.encode(model.report(model.counts)) if whole else [])


def test_the_c_file_compiles_for_more_cells_than_can_carries(compiled):
    assert hasattr(compiled(255), "pl_receive") and not hasattr(compiled(255), "pl_can_receive")
