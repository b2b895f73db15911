"""The calls that users make, and the policy that decides how each is set up."""
