"""Each format of a log, opened as a `Table` of labelled columns."""
