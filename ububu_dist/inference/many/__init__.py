"""Many fits in one call, each of which is a task for one worker."""
