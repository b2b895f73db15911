"""Checks of a posterior, from the warm-up's draws: other modes, heavy tails, discontinuities and funnels."""
