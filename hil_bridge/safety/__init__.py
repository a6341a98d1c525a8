"""What keeps a rig safe. It sees readings and drivers, and knows no device or protocol."""
