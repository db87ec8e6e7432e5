"""Where pickles of format version 2 look for the error that ended a run."""
