"""The built-in components, and the numerics below them."""
