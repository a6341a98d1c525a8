"""What the components use, and that knows no battery: reading tables, pools of workers, and compiling."""
