"""The drivers of the paper's rig: NI's DAQ cards, a DSP on a serial line or CAN, and an electronic load."""
