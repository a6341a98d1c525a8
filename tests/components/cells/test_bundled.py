"""The bundled cell that covers its whole range, against the model that it was reduced from."""

import numpy as np
import pytest

import packloop


def test_the_m50_rests_at_the_voltages_of_chen2020_and_spans_its_cut_offs():
    scenario = {"duration_s": 1, "pack": {"cells": 1, "cell": "lg-m50"}, "demand.profile.power_W": 1}
    pack = packloop.load_scenario("second-life", scenario).pack
    assert pack.ocv_V(np.array([0, 0.1, 0.5, 0.9, 1])) == pytest.approx([2.5, 3.2959, 3.7509, 4.0967, 4.2], abs=0.002)


@pytest.mark.parametrize(("soc", "ohm"), [(0.1, 0.0435), (0.5, 0.0322), (0.9, 0.0336)])
def test_the_m50_sags_as_chen2020_does_after_ten_seconds(soc, ohm):
    voltage_V = [
        packloop.simulate_cell("lg-m50", [0, 10], amperes, initial_soc=soc).voltage_V.iloc[-1] for amperes in (0, 2.5)
    ]
    assert (voltage_V[0] - voltage_V[1]) / 2.5 == pytest.approx(ohm, rel=0.15)
