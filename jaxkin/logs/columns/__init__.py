"""From a table to a `Recording`: which columns are what, and their times and units."""
