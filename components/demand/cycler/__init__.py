"""The demand that takes a pack through a test protocol."""
