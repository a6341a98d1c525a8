import numpy as np
import pytest
from scipy.integrate import solve_ivp

from packloop.components.model.battery.cell import curve_mean, reduced
from packloop.components.model.battery.simulator import PackSimulator
from packloop.components.model.pack.cells import CellType, lone_cell, shared_fields
from packloop.components.model.pack.thermal import ThermalSettings
from packloop.protocols import InputError
from packloop.protocols.validation import validate

OCV = [6.9, -19, 19.7, -9.36, 2.61, 3.3]
RICH = {
    "ocv_V": {"polynomial": OCV[::-1]},
    "resistance_ohm": {
        "soc": [0, 1],
        "temperature_C": [-10, 10, 40],
        "values": [[0.12, 0.08], [0.06, 0.04], [0.03, 0.02]],
    },
    "rc_pairs": [
        {"resistance_ohm": {"soc": [0, 1], "values": [0.03, 0.01]}, "time_constant_s": 12},
        {"resistance_ohm": 0.02, "activation_energy_J_per_mol": 30000, "capacitance_F": 15000},
    ],
    "capacity_Ah": 3,
    "heat_capacity_J_per_K": 50,
    "thermal_resistance_K_per_W": 12,
    "limits": {"current_A": [-6, 6], "voltage_V": [2.5, 4.2]},
}


def pack_of(cells=1, kelvin=270.0, soc=0.9, cell=RICH):
    return lone_cell(validate(CellType, cell), kelvin, soc, kelvin).select(np.zeros(cells, int))


def rich_parameters(soc, kelvin):
    logarithm = np.interp(-1 / kelvin, -1 / np.array([263.15, 283.15, 313.15]), np.log([0.08, 0.04, 0.02]))
    slow_ohm = 0.02 * np.exp(30000 / 8.314462618 * (1 / kelvin - 1 / 298.15))
    return (
        (1.5 - 0.5 * soc) * np.exp(logarithm),
        np.array([0.03 - 0.02 * soc, slow_ohm]),
        np.array([12, 15000 * slow_ohm]),
    )


@pytest.mark.parametrize(("step_s", "volts", "kelvins"), [(0.1, 3e-5, 0.02), (10, 2e-3, 0.1), (600, 2e-3, 0.1)])
def test_a_cell_with_pairs_and_temperature_tables_agrees_with_scipy(step_s, volts, kelvins):
    def rates(_, state, amperes):
        (soc, kelvin), pairs_V = state[:2], state[2:]
        ohm, pairs_ohm, taus_s = rich_parameters(soc, kelvin)
        heat_W = (ohm * amperes + pairs_V.sum()) * amperes
        return -amperes / 10800, (heat_W - (kelvin - 270) / 12) / 50, *(pairs_ohm * amperes - pairs_V) / taus_s

    cells, state = PackSimulator(pack_of()), [0.9, 270, 0, 0]
    for amperes in (5.0, -3.0, 0.0, 4.0):
        state = solve_ivp(rates, (0, 600), state, args=(amperes,), rtol=1e-9, atol=1e-11).y[:, -1]
        for _ in range(round(600 / step_s)):
            cells.step(np.array([amperes]), float(step_s))
        expected_V = np.polyval(OCV, state[0]) - rich_parameters(*state[:2])[0] * amperes - state[2:4].sum()
        assert cells.soc[0] == pytest.approx(state[0], abs=1e-9)
        assert cells.voltage_V[0] == pytest.approx(expected_V, abs=volts)
        assert cells.temperature_K[0] == pytest.approx(state[1], abs=kelvins)


def test_a_pair_loses_v_squared_over_r_over_a_cycle_and_never_less_than_nothing():
    cell = RICH | {"resistance_ohm": 0, "rc_pairs": [{"resistance_ohm": 0.02, "capacitance_F": 900}]}
    cells, counted_J, dissipated_J = PackSimulator(pack_of(cell=cell)), 0.0, 0.0
    for amperes in np.repeat([5.0, -2.0, 0.0], [600, 1000, 2000]):
        flow = cells.step(np.array([amperes]), 0.1)
        counted_J += 0.1 * flow.mean_loss_W
        dissipated_J += 0.1 * cells.pair_voltage_V[0, 0] ** 2 / 0.02
        assert flow.loss_W >= 0 and flow.mean_loss_W >= 0
    assert counted_J == pytest.approx(dissipated_J, rel=1e-4)


@pytest.mark.parametrize("step_s", [1e-4, 0.1, 60.0, 3600.0])
def test_the_books_close_at_any_step_and_no_loss_is_negative(step_s):
    pack, random = pack_of(3, soc=0.5), np.random.default_rng(1)
    cells = PackSimulator(pack._replace(converter_resistance_ohm=np.full(3, 0.01)), np.full(3, 0.02), 30.0)
    delivered_J = loss_J = 0.0
    for _ in range(300):
        towards_A = (cells.soc - random.uniform(0.1, 0.9, 3)) * 10800 / step_s
        flow = cells.step(np.clip(towards_A, -6, 6), step_s)
        delivered_J, loss_J = delivered_J + flow.mean_delivered_W * step_s, loss_J + flow.mean_loss_W * step_s
        assert flow.loss_W > 0 and flow.mean_loss_W > 0
    given_J = 10800 * (np.polyval(np.polyint(OCV), 0.5) - np.polyval(np.polyint(OCV), cells.soc)).sum()
    assert given_J - delivered_J + cells.returned_J == pytest.approx(loss_J, rel=1e-5)


@pytest.mark.parametrize(
    "ends", [(0.2, 0.7), (0.9, -0.3), (0.99, 1.5), (-1, 2), (0.5, 0.50001), (1.2, 1.4), (0.3, 0.3)]
)
def test_a_curves_mean_is_its_integral(ends):
    curve = np.random.default_rng(0).uniform(3, 4, 11)
    soc = np.linspace(*ends, 200_001)
    expected = np.interp(0.5 * (soc[1:] + soc[:-1]), np.linspace(0, 1, 11), curve).mean()
    assert curve_mean(curve, *map(float, ends)) == pytest.approx(expected, abs=1e-7)


def test_a_module_with_pairs_and_coolant_behaves_as_its_cells_do():
    cell = pack_of(2)
    module = cell._replace(
        capacity_Ah=cell.capacity_Ah * 20,
        resistance_ohm=cell.resistance_ohm * 14 / 20,
        heat_capacity_J_per_K=cell.heat_capacity_J_per_K * 280,
        thermal_resistance_K_per_W=cell.thermal_resistance_K_per_W / 280,
        **shared_fields(validate(CellType, RICH), 14, 20),
    )
    thermal = ThermalSettings(neighbour_resistance_K_per_W=5, coolant={"resistance_K_per_W": 4, "flow_W_per_K": 0.5})
    small, large = (PackSimulator(pack, np.full(2, 0.015), 20.0, thermal.coupling(pack)) for pack in (cell, module))
    loss_W = small.step(np.array([4.0, 1.0]), 300.0).mean_loss_W
    assert large.step(np.array([80.0, 20.0]), 300.0).mean_loss_W == pytest.approx(280 * loss_W)
    assert large.voltage_V == pytest.approx(14 * small.voltage_V)
    assert large.temperature_K == pytest.approx(small.temperature_K)


def test_the_reduced_model_sags_as_the_cell_does():
    pack = pack_of(2)
    soc, kelvin = np.array([0.2, 0.8]), np.array([265.0, 300.0])
    plain = reduced(pack, soc, kelvin, 20.0)
    for j in range(2):
        ohm, pairs_ohm, taus_s = rich_parameters(soc[j], kelvin[j])
        assert plain.cell_resistance_ohm(soc)[j] == pytest.approx(ohm + pairs_ohm @ (1 - np.exp(-20 / taus_s)))
    assert plain.rc_pairs == 0 and reduced(plain, soc, kelvin, 20.0) is plain


def test_a_loaded_state_goes_on_exactly_as_the_saved_one():
    first, second = PackSimulator(pack_of(2)), PackSimulator(pack_of(2))
    first.step(np.array([3.0, -1.0]), 50.0)
    first.pack.capacity_Ah[0] *= 0.9
    first.pair_factors[1] *= 1.3
    second.load_state(first.save_state())
    assert first.step(np.ones(2), 5.0)[2:6] == second.step(np.ones(2), 5.0)[2:6]
    assert (first.state == second.state).all()


@pytest.mark.parametrize(("step_s", "kelvins"), [(1.0, 0.01), (1800.0, 0.03)])
def test_neighbours_coolant_and_changing_air_agree_with_scipy(step_s, kelvins):
    amperes = np.array([6.0, 0, 0, 3, 0, 5])

    def rates(time_s, kelvin):
        air_K = 290 + 8 * np.cos(2 * np.pi * (time_s // step_s * step_s + step_s / 2 - 15 * 3600) / 86400)
        gained_W = (0.05 * amperes**2 - (kelvin - air_K) / 12).reshape(2, 3)
        for row, row_K in zip(gained_W, kelvin.reshape(2, 3), strict=True):
            row += np.diff(np.diff(row_K), prepend=0, append=0) / 2
            coolant_K = 285
            for j in range(3):
                leaving_K = row_K[j] + (coolant_K - row_K[j]) * np.exp(-1 / (4 * 0.5))
                row[j], coolant_K = row[j] - 0.5 * (leaving_K - coolant_K), leaving_K
        return gained_W.ravel() / 50

    pack = pack_of(6, 290.0, cell=RICH | {"resistance_ohm": 0.05, "rc_pairs": [], "capacity_Ah": 100})
    coolant = {"resistance_K_per_W": 4, "flow_W_per_K": 0.5, "inlet_temperature_K": 285}
    thermal = ThermalSettings(
        air={"daily_amplitude_K": 8}, row_cells=3, neighbour_resistance_K_per_W=2, coolant=coolant
    )
    cells = PackSimulator(pack, coupling=thermal.coupling(pack), air_shift_K=thermal.air_shift_K(pack, 1800))
    for time_s in np.arange(0, 1800, step_s):
        cells.step(amperes, step_s, time_s)
    expected_K = solve_ivp(rates, (0, 1799.999), np.full(6, 290.0), rtol=1e-8).y[:, -1]
    assert cells.temperature_K == pytest.approx(expected_K, abs=kelvins)


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"activation_energy_J_per_mol": 2e4}, "a table over temperature already"),
        ({"rc_pairs": [{"resistance_ohm": 0.01}]}, "either time_constant_s or capacitance_F"),
        ({"rc_pairs": [{"resistance_ohm": 0.01, "time_constant_s": 0}]}, "rc_pairs.0.time_constant_s: the curve is 0"),
        ({"resistance_ohm": {"temperature_C": [0, 25], "values": [0.1]}}, "one number for each of the 2"),
        ({"resistance_ohm": {"temperature_C": [0, 25], "values": [0.1, 0]}}, "0 at some temperatures only"),
        ({"resistance_ohm": {"temperature_C": [25, 0], "values": [0.1, 0.2]}}, "do not rise"),
        ({"format": 2, "hysteresis_V": 0.01}, "2 is newer than this packloop's 1"),
    ],
)
def test_a_faulty_cell_is_refused(change, message):
    with pytest.raises(InputError, match=message):
        pack_of(cell=RICH | change)
