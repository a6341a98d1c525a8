from collections import deque

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from hypothesis.extra.numpy import arrays, nested_dtypes

from packloop.protocols import Component
from packloop.protocols.state import pack_state, state_of, unpack_state

states = st.recursive(
    st.none() | st.booleans() | st.integers() | st.floats() | st.text() | st.binary() | st.floats().map(np.float64),
    lambda inner: st.lists(inner) | st.tuples(inner, inner) | st.dictionaries(st.text() | st.integers(), inner),
    max_leaves=8,
)


@given(states)
def test_plain_values_come_back_with_their_types(state):
    assert repr(unpack_state(pack_state(state))) == repr(state)


@given(arrays(nested_dtypes(max_leaves=2), st.sampled_from([(), (0,), (3,), (2, 3)])), st.booleans())
def test_an_array_comes_back_writable_with_every_bit_and_its_layout(array, transposed):
    array = array.T if transposed else array
    back = unpack_state(pack_state(array))
    assert (back.dtype, back.shape, back.tobytes()) == (array.dtype, array.shape, array.tobytes())
    assert back.flags.writeable and back.flags.fnc == array.flags.fnc


@pytest.mark.parametrize("bits", [np.random.PCG64, np.random.MT19937, np.random.Philox, np.random.SFC64])
def test_a_generator_goes_on_as_it_would_have(bits):
    generator = np.random.Generator(bits([1, 2**100]))
    generator.spawn(2), generator.integers(9, size=3, dtype=np.int32)  # leaves half a draw over
    found = [
        [*each.integers(2**30, size=3, dtype=np.int32), each.normal(), each.spawn(1)[0].random()]
        for each in (unpack_state(pack_state(generator)), generator)
    ]
    assert found[0] == found[1]


@pytest.mark.parametrize("value", [deque(), {1}, np.array([print]), np.ma.array([1.0]), print])
def test_what_would_come_back_as_something_else_is_refused(value):
    with pytest.raises(TypeError, match="its state holds a"):
        pack_state({"inner": [value]})


class Saver(Component):
    def save_state(self):
        return {"saved": True}

    def load_state(self, state):
        pass


class Counting:
    def close(self):
        self.count = 1


@pytest.mark.parametrize(
    ("bases", "members", "fault"),
    [
        ((Saver,), {"outputs": {}, "check": classmethod(print), "Settings": dict}, None),
        ((Saver,), {"step": print, "save_state": Saver.save_state, "load_state": Saver.load_state}, None),
        ((Saver,), {"step": lambda self: 0}, "Own inherits save_state from Saver"),
        ((Saver,), {"size": property(print)}, "Own inherits save_state from Saver"),
        ((Saver,), {"step": print, "save_state": Saver.save_state}, "Own inherits load_state from Saver"),
        ((Counting, Saver), {}, "Own inherits save_state from Saver"),
        ((Saver, Counting), {}, "Own inherits save_state from Saver"),
        ((Component,), {}, "Own has no save_state method"),
    ],
)
def test_inherited_state_methods_are_not_trusted_with_new_behaviour(bases, members, fault):
    component = type("Own", bases, members)(None, None)
    if fault is None:
        assert state_of(component) == {"saved": True}
    else:
        with pytest.raises(NotImplementedError, match=fault):
            state_of(component)
