"""What steps components in either placement, and keeps track of how far they are."""
