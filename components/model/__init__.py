"""The pack's model: the cells' equations in `battery/`, and their parameters as arrays in `pack/`."""
