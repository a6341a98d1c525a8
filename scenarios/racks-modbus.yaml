# Six 51 V racks on Modbus TCP, each with its own BMS, contactors and converter. The racks are EMULATED.
# For real ones, set emulated to false, enter their addresses and registers, and read docs/how-to/devices.md.
format: 1
name: racks-modbus
duration_s: 600
mode: realtime

pack: {cells: 6, series: 14, parallel: 20, cell: samsung-25r, initial_soc: {spaced: [0.60, 0.66]}}
limits: {current_A: [-2, 2.5]}                     # of one cell, so a rack gives 50 A
bus: {held: true}
demand: {profile: {kind: square, power_W: 8000, half_period_s: 120}}
planner: {policy: adaptive, period_s: 5}
plant: {period_s: 0.2, rig: {emulated: true}}

devices:
  racks:
    modbus: {host: 127.0.0.1, port: 5020, unit: [1, 2, 3, 4, 5, 6], word_order: low_first}
    period_s: 0.2
    watchdog_s: 3
    read:
      voltage: {at: 0, table: input, scale: 0.01, invalid: 65535}
      current: {at: 1, table: input, type: int32, unit: mA}
      temperature: {at: 3, table: input, scale: 0.1}
      soc: {at: 4, table: input, scale: 0.01}
      max_discharge_current: {at: 5, table: input, scale: 0.1}
      max_charge_current: {at: 6, table: input, scale: 0.1}
      closed: {at: 7, table: input, bit: 0}
      alarm: {at: 7, table: input, bit: 1}
    write: {power: {at: 100, type: int32}, enable: 102, close: 103, watchdog: {at: 104, unit: ms}}
