"""The planner's place as a Gymnasium environment. It needs `pip install gymnasium`."""

import gymnasium
import numpy as np

import packloop
from packloop.protocols import Plan


class BalancingEnv(gymnasium.Env):
    """An action gives each cell's share as a number from -1 to 1. The reward is minus the time outside the bands."""

    def __init__(self, scenario="rig-20", overrides=None):
        self.sim = packloop.simulation(scenario, overrides, outside="planner")
        cells = len(self.sim.reset()["measurement"].soc)
        self.action_space = gymnasium.spaces.Box(-1, 1, (cells,))
        self.observation_space = gymnasium.spaces.Box(-1, 1, (2, cells))

    def reset(self, *, seed=None, options=None):
        super().reset(seed=seed)
        self.excess_s = 0.0
        return observe(self.sim.reset(seed=int(self.np_random.integers(2**31)))), {}

    def step(self, action):
        weights = np.exp(3.0 * np.asarray(action, float))
        inputs = self.sim.step({"plan": Plan(discharge_shares=weights, charge_shares=1 / weights)})
        before_s, self.excess_s = self.excess_s, self.sim.measures["band_excess_s"]
        return observe(inputs), before_s - self.excess_s, False, self.sim.done, {}

    def close(self):
        self.sim.close()


def observe(inputs):
    """How far each cell is from the mean, in units of 10 % of SoC and of 10 K."""
    seen = inputs["measurement"]
    apart = [(seen.soc - seen.soc.mean()) / 0.1, (seen.temperature_K - seen.temperature_K.mean()) / 10]
    return np.clip(apart, -1, 1).astype(np.float32)


if __name__ == "__main__":
    with BalancingEnv(overrides={"duration_s": 600}) as env:
        for name, gain in {"equal shares": 0.0, "fuller cells give more": 2.0}.items():
            (observation, _), total, over = env.reset(seed=0), 0.0, False
            while not over:
                observation, reward, _, over, _ = env.step(np.clip(gain * observation[0], -1, 1))
                total += reward
            print(f"{name}: return {total:.0f}")
