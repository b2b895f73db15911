"""Cross-validation by refitting, with each fold as one fit of a batch."""
