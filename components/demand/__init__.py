"""The demand: profiles of power over time, and the component that publishes load and forecast."""
