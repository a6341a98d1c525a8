"""How cells lose capacity and gain resistance, by calendar and by cycling."""
