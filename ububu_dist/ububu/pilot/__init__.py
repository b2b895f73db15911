"""The pilot: it chooses whatever a job leaves out, on its own random stream, before the run."""
