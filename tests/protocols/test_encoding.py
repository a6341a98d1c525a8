import contextlib
import math
import struct
from dataclasses import astuple, dataclass, make_dataclass

import msgpack
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from packloop.protocols import Command, InputError, Plan
from packloop.protocols.encoding import MAX_MESSAGE_BYTES, Codec, on_wire
from packloop.protocols.errors import MessageError

FRAME = Codec(Command).encode(7, Command(np.array([1.5, -2.0]), 3.0, limited_by="soc"))
plain = st.recursive(
    st.none() | st.booleans() | st.integers(-(2**63), 2**63) | st.floats() | st.text() | st.binary(),
    lambda inner: st.lists(inner) | st.dictionaries(st.text(), inner),
    max_leaves=6,
)


def test_the_wire_format_is_the_documented_one():
    fields = {"current_A": struct.pack("<2d", 1.5, -2), "correction_W": 3.0, "shortfall_W": 0.0}
    *envelope, sent = msgpack.unpackb(FRAME)
    assert envelope == [1, 7, "Command"] and math.isnan(sent.pop("derate_s")) and math.isnan(sent.pop("issued_s"))
    fields |= dict.fromkeys(("discharge_merit", "charge_merit", "stages_W", "awake"), b"")
    fields |= dict.fromkeys(("reserve_W", "turn_soc", "balance_A"), 0.0)
    assert sent == fields | {"limited_by": "soc", "starting": False, "discharge_shares": b"", "charge_shares": b""}


@given(st.lists(st.floats()), st.integers(-1, 2**63 - 1))
def test_every_bit_survives(values, stamp_ns):
    codec, array = Codec(Plan), np.array(values, float)
    got_ns, plan = codec.decode(codec.encode(stamp_ns, Plan(array, array[::-1])))
    assert (got_ns, plan.charge_shares.tobytes()) == (stamp_ns, array[::-1].tobytes())
    assert not plan.charge_shares.flags.writeable


@given(st.lists(st.floats()), st.floats(), st.text(), st.booleans())
def test_a_snapshot_is_read_as_the_bytes_would_be_and_shares_nothing(values, number, text, flag):
    codec, sent = Codec(Command), Command(np.array(values, float)[::-1], np.float64(number), 2, text, np.bool_(flag))
    snapshot, frame = codec.snapshot(7, sent), codec.encode(7, sent)
    sent.current_A[:] = 1.0
    first, second = (codec.decode(snapshot)[1] for _ in range(2))
    first.limited_by = "scribbled"
    assert on_wire(snapshot) == frame == codec.encode(7, second)
    assert list(map(type, astuple(second))) == list(map(type, astuple(codec.decode(frame)[1])))
    with pytest.raises(ValueError, match="WRITEABLE"):
        second.current_A.flags.writeable = True


def test_a_snapshot_suits_a_reader_with_a_class_of_its_own():
    own = make_dataclass("Command", [("extra", int, 3), ("correction_W", float, 0.0)], kw_only=True)
    assert Codec(own).decode(Codec(Command).snapshot(7, Command(np.ones(2), 5.0))) == (7, own(correction_W=5.0))
    assert Codec(own).decode(Codec(own).snapshot(7, own(extra=4))) == (7, own(extra=4))


def test_fields_may_be_added_or_left_to_their_defaults():
    _, command = Codec(Command).decode(
        msgpack.packb([1, 0, "Command", {"current_A": b"", "correction_W": 2, "new": 1}])
    )
    assert (command.correction_W, command.limited_by) == (2.0, "")


@pytest.mark.parametrize(
    ("message", "cause"),
    [
        (FRAME[:-3], "truncated"),
        (b"", "truncated"),
        ([2, 0, "Command", {}], "protocol version 2"),
        ([1, 0, "Plan", {}], "type 'Plan'"),
        ([1, 0.5, "Command", {}], r"not \[protocol"),
        ([1, 0, "Command", {}], "lacks a field.*current_A"),
        ([1, 0, "Command", {"current_A": [1.0]}], "current_A is .* not an array"),
        ([1, 0, "Command", {"current_A": b"123"}], "3 bytes"),
        ([1, 0, "Command", {"current_A": b"", "correction_W": "1"}], "not a number"),
    ],
)
def test_a_bad_message_is_refused_with_its_cause(message, cause):
    with pytest.raises(MessageError, match=cause):
        Codec(Command).decode(message if isinstance(message, bytes) else msgpack.packb(message))


def test_an_oversized_message_is_refused_at_both_ends():
    with pytest.raises(MessageError, match="oversized"):
        Codec(Command).decode(bytes(MAX_MESSAGE_BYTES + 1))
    with pytest.raises(MessageError, match="oversized"):
        Codec(Command).encode(0, Command(np.zeros(MAX_MESSAGE_BYTES // 8)))


def test_a_type_that_cannot_be_sent_is_refused():
    @dataclass
    class Odd:
        things: dict

    with pytest.raises(InputError, match=r"Odd\.things cannot be sent"):
        Codec(Odd)


@given(
    st.binary()
    | plain.map(msgpack.packb)
    | st.dictionaries(st.sampled_from(list(Command.__annotations__)), plain).map(
        lambda f: msgpack.packb([1, 0, "Command", f])
    )
    | st.tuples(st.integers(0, len(FRAME)), st.binary(max_size=3)).map(
        lambda c: FRAME[: c[0]] + c[1] + FRAME[c[0] + 1 :]
    )
)
def test_any_bytes_give_a_sound_message_or_a_refusal(frame):
    with contextlib.suppress(MessageError):
        stamp_ns, command = Codec(Command).decode(frame)
        assert (type(stamp_ns), command.current_A.dtype, type(command.correction_W)) == (int, np.float64, float)
