"""Checks of a posterior, from the warm-up's draws: other modes, heavy tails, jumps and funnels."""
