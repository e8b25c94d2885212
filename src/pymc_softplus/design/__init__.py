"""Table in, matrices out; replayable on new rows."""
