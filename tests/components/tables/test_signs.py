import numpy as np

from packloop.components.support.tables.signs import directions_by_voltage


def test_one_jump_does_not_overrule_the_voltages_trend():
    """A slow discharge ends on the knee, so the voltage is lower in the first row at rest than in the row before."""
    current_A = np.append(np.ones(20), 0)
    falling_V = np.linspace(4.1, 3.3, 20)
    assert directions_by_voltage(current_A, np.append(falling_V, 3.35), "V").of_rows[0] == 1
    assert directions_by_voltage(current_A, np.append(falling_V, 3.0), "V") is None
