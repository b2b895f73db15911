"""Front ends, which turn a user's model into a `Model`. Each imports its library only when it is used."""
