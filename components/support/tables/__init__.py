"""One reader for the tables that users bring: demand profiles, graded cells and curves."""
