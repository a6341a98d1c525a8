# Four cells, each on a two-quadrant SCPI supply in constant current. The supplies are EMULATED.
# For real ones, set emulated to false, enter their addresses and commands, and read docs/how-to/devices.md.
format: 1
name: bench-scpi
duration_s: 600
mode: realtime

pack: {cells: 4, cell: samsung-25r, initial_soc: {spaced: [0.70, 0.76]}, converter_resistance_ohm: 0.001}
limits: {current_A: [-4, 5]}
bus: {held: true}              # each supply takes its power to the mains
demand: {profile: {kind: constant, power_W: 20}}
planner: {policy: adaptive, period_s: 5}
plant: {period_s: 0.2, rig: {emulated: true}}

devices:
  supplies:
    scpi:
      resource: ["TCPIP::127.0.0.1::5025::SOCKET", "TCPIP::127.0.0.1::5026::SOCKET",
                 "TCPIP::127.0.0.1::5027::SOCKET", "TCPIP::127.0.0.1::5028::SOCKET"]
    period_s: 0.2
    watchdog_s: 3
    read:
      voltage: MEAS:VOLT?
      current: {at: "MEAS:CURR?", scale: -1}       # a supply counts a charge as positive
      temperature: {at: "MEAS:TEMP?", period_s: 1}
    write:
      setup: [FUNC CURR, OUTP:PROT:WDOG ON]
      watchdog: OUTP:PROT:WDOG:DEL {value}
      current: {at: "CURR {value:.4f}", scale: -1}
      enable: OUTP {value}
