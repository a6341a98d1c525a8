# The paper's 20-cell experiment in real time, through the hardware bridge, on an EMULATED rig.
# For a real one, set emulated to false, enter your own addresses and wiring, and read docs/rig.md.
format: 1
name: rig-20-hil
duration_s: 1800
mode: realtime

pack:
  cells: 20
  cell: samsung-25r
  initial_soc: {spaced: [0.70, 0.80]}         # the emulator's truth: the bridge estimates its own
  ambient_C: 22.3

limits:
  current_A: [-4, 5]           # the cell's datasheet allows 4 A in charge

bus: {voltage_V: 30, capacitance_F: 0.047}
controller: {period_s: 0.01}

plant:
  period_s: 0.01
  rig:
    emulated: true
    sensors:                   # 41 inputs need three 16-input cards
      kind: nidaqmx
      cell_voltages: [Dev1/ai0:15, Dev2/ai0:3]
      thermocouples: [Dev2/ai4:15, Dev3/ai0:7]
      bus_voltage: {channel: Dev3/ai8, gain: 4}       # behind a 4:1 divider
      cold_junction_C: 22.3
    converters: {kind: serial, port: /dev/ttyUSB0, baud: 460800}
    # or {kind: can, interface: socketcan, channel: can0, bitrate: 1000000}
    # To have the bridge drive your electronic load, as it does the emulated one:
    # load: {resource: "TCPIP::192.168.0.5::5025::SOCKET"}
    trip: {stale_data_s: 1, stale_command_s: 1}       # for a busy desktop: a real rig keeps the defaults
    emulator: {dsp_timeout_s: 2}

demand:                        # a driven load follows this. Program any other to match
  profile:
    kind: steps
    times_s: [0, 300, 600, 1200, 1500]
    powers_W: [90, 120, 90, 120, 90]
  forecast: {kind: constant, power_W: 90}

planner: {period_s: 30}

record: {period_s: 0.1, cells_period_s: 1}
