"""A rig in software, behind the real devices' protocols."""
