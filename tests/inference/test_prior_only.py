"""Models with no data, whose evidence is the integral of their prior: 1, unless a warning says otherwise."""

import math
import tempfile
from pathlib import Path
from typing import NamedTuple

import numpy as np
import pytest
from hypothesis import HealthCheck, Phase, given, note, settings
from hypothesis import strategies as st
from scipy import stats

import ububu_dist as ub
from tests.support import assert_within

PRIOR_CODES = {"improper-prior", "unnormalised-prior", "unchecked-term"}
# In SciPy and in Stan, and in both NumPyro and PyMC; the arguments; and the support.
FAMILIES = [
    (stats.norm, "normal", "Normal", (0.5, 1.5), (None, None)),
    (stats.logistic, "logistic", "Logistic", (-0.5, 0.7), (None, None)),
    (stats.gumbel_r, "gumbel", "Gumbel", (0.3, 1.2), (None, None)),
    (lambda m, s: stats.lognorm(s, 0, math.exp(m)), "lognormal", "LogNormal", (0.1, 0.6), (0, None)),
    (lambda a, b: stats.gamma(a, 0, 1 / b), "gamma", "Gamma", (3.0, 2.0), (0, None)),
    (lambda rate: stats.expon(0, 1 / rate), "exponential", "Exponential", (1.5,), (0, None)),
    (stats.beta, "beta", "Beta", (2.0, 3.0), (0, 1)),
]
SPELLINGS = {
    "stan": ["tilde", "lpdf", "lupdf", "loop", "lprior", "lp function", "own density", "if", "twice"],
    "numpyro": ["plate", "event", "scan", "mask", "twice", "factor"],
    "pymc": ["plain", "custom", "twice"],
}


class Piece(NamedTuple):
    """One parameter's prior."""

    name: str
    family: tuple
    size: int
    lower: float | None  # of bounds that cut the family's support
    upper: float | None
    truncated: str  # how the model allows for them, if it does
    spelling: str
    located: bool  # at a standard normal parameter

    @property
    def is_cut(self):
        return (self.lower, self.upper) != (None, None)

    @property
    def bounds(self):
        return tuple(own if cut is None else cut for cut, own in zip(self[3:5], self.family[4], strict=True))

    @property
    def log_share(self):
        """Of one entry's mass, that lies within the bounds."""
        law, (lower, upper) = self.family[0](*self.family[3]), self.bounds
        return math.log((1 if upper is None else law.cdf(upper)) - (0 if lower is None else law.cdf(lower)))

    def arguments(self, location):
        return (location, *self.family[3][1:]) if self.located else self.family[3]


@st.composite
def priors(draw, front_end):
    pieces = []
    for name in "ab"[: draw(st.integers(1, 2))]:
        family, spelling = draw(st.sampled_from(FAMILIES)), draw(st.sampled_from(SPELLINGS[front_end]))
        cuts = draw(st.sampled_from([(0.2, None), (None, 0.8), (0.2, 0.8), (None, None)]))
        ways = ["", "T", "cdf"] * (spelling != "own density") if front_end == "stan" else ["", "T"]
        located = family[4] == (None, None) and draw(st.booleans())
        size, truncated = draw(st.sampled_from([3, 1])), draw(st.sampled_from(ways or [""]))
        pieces.append(Piece(name, family, size, *cuts, truncated * (cuts != (None, None)), spelling, located))
    return pieces


def in_stan(pieces):
    """The model, and whether its prior integrates to 1 once constant cuts are allowed for."""
    functions, parameters, model, sound = [], ["real m;"], ["m ~ std_normal();"], True
    for piece in pieces:
        x, law, (lower, upper) = piece.name, piece.family[1], piece.bounds
        given = ", ".join(map(str, piece.arguments("m")))
        ends = ", ".join(
            f"{side}={at}" for side, at in (("lower", lower), ("upper", upper)) if at is not None
        )
        parameters.append(f"vector{f'<{ends}>' * bool(ends)}[{piece.size}] {x};")
        cut = f" T[{piece.lower or ''}, {piece.upper or ''}]" * (piece.truncated == "T")
        tilde, call = f"{x} ~ {law}({given}){cut};", f"{law}_lpdf({x} | {given})"
        functions.append(f"void {x}_lp(vector {x}, real m) {{ {tilde} }}")
        functions.append(f"real {x}_own_lpdf(vector {x}, real m) {{ return {call}; }}")
        plain = {
            "lpdf": f"target += {call};",
            "lupdf": f"target += {call.replace('_lpdf', '_lupdf')};",
            "lprior": f"lprior += {call};",
            "own density": f"{x} ~ {x}_own(m);",
        }
        spellings = {
            "loop": f"for (n in 1:{piece.size}) {x}[n] ~ {law}({given}){cut};",
            "lp function": f"{x}_lp({x}, m);",
            "if": f"if (wide) {x} ~ normal(0, 100); else {tilde}",
            "twice": f"{tilde} sum({x}) ~ normal(1, 9);",
        }
        model.append((spellings | ({} if cut else plain)).get(piece.spelling, tilde))
        if piece.truncated == "cdf":
            above, below = f"{law}_lccdf({piece.lower} | {given})", f"{law}_lcdf({piece.upper} | {given})"
            both = f"log_diff_exp({below}, {law}_lcdf({piece.lower} | {given}))"
            share = both if piece.lower and piece.upper else above if piece.lower else below
            model.append(f"target += -{piece.size} * {share};")
        sound &= piece.spelling != "twice" and not (piece.located and piece.is_cut and not piece.truncated)
    text = f"""functions {{ {" ".join(functions)} }} data {{ int wide; }}
        parameters {{ {" ".join(parameters)} }}
        model {{ real lprior = 0; {" ".join(model)} target += lprior; }}"""
    note(text)
    with tempfile.TemporaryDirectory() as folder:
        Path(folder, "m.stan").write_text(text)
        return ub.from_stan(Path(folder, "m.stan"), {"wide": 0}), sound


def in_numpyro(pieces):
    import numpyro
    import numpyro.distributions as dist
    from numpyro.contrib.control_flow import scan

    class Cut(dist.Distribution):
        pytree_data_fields, pytree_aux_fields = ("base",), ("piece",)

        def __init__(self, base, piece):
            self.base, self.piece = base, piece
            super().__init__()

        @property
        def support(self):
            lower, upper = self.piece.bounds
            one_sided = (
                dist.constraints.less_than(upper) if lower is None else dist.constraints.greater_than(lower)
            )
            return one_sided if None in (lower, upper) else dist.constraints.interval(lower, upper)

        def log_prob(self, value):
            return self.base.log_prob(value) - self.piece.log_share * bool(self.piece.truncated)

    def sample(piece, m):
        law, x = getattr(dist, piece.family[2])(*piece.arguments(m)), piece.name
        if piece.truncated and piece.family[1] in ("normal", "logistic"):
            law = dist.TruncatedDistribution(law, low=piece.lower, high=piece.upper)
        elif piece.is_cut:
            law = Cut(law, piece)
        if piece.spelling == "event":
            numpyro.sample(x, law.expand([piece.size]).to_event(1))
        elif piece.spelling == "scan" and not piece.is_cut:
            scan(lambda carry, _: (carry, numpyro.sample(x, law)), 0, None, length=piece.size)
        elif piece.spelling == "factor" and not piece.is_cut:
            flat = dist.ImproperUniform(law.support, (piece.size,), ())
            numpyro.factor(f"{x} prior", law.log_prob(numpyro.sample(x, flat)))
        else:
            with numpyro.plate(f"{x} plate", piece.size):
                twice = numpyro.handlers.scale(scale=2.0) if piece.spelling == "twice" else lambda call: call
                twice(
                    lambda: numpyro.sample(
                        x, law.mask(np.ones(piece.size, bool)) if piece.spelling == "mask" else law
                    )
                )()

    def model():
        m = numpyro.sample("m", dist.Normal())
        for piece in pieces:
            sample(piece, m)

    def is_sound(piece):
        by_hand = piece.is_cut and not (
            piece.truncated and not (piece.located and piece.family[1] == "gumbel")
        )
        return piece.spelling != "twice" and not by_hand

    return ub.from_numpyro(model), all(map(is_sound, pieces))


def in_pymc(pieces):
    import pymc as pm

    with pm.Model():
        m = pm.Normal("m")
        for piece in pieces:
            family, given, (lower, upper) = getattr(pm, piece.family[2]), piece.arguments(m), piece.bounds
            options = {"shape": piece.size, "initval": np.full(piece.size, 0.5)}
            if (lower, upper) != (None, None) and not piece.truncated:
                options["default_transform"] = pm.distributions.transforms.Interval(lower, upper)
            if piece.truncated:
                x = pm.Truncated(piece.name, family.dist(*given), lower, upper, **options)
            elif piece.spelling == "custom":
                logp = lambda value, *given, family=family: pm.logp(family.dist(*given), value)  # noqa: E731
                x = pm.CustomDist(piece.name, *given, logp=logp, **options)
            else:
                x = family(piece.name, *given, **options)
            if piece.spelling == "twice":
                pm.Potential(f"{piece.name} again", pm.logp(pm.Normal.dist(1, 9), x.sum()))
        sound = all(each.spelling != "twice" and (each.truncated or not each.is_cut) for each in pieces)
        return ub.from_pymc(), sound


@pytest.mark.parametrize("examples", [3, pytest.param(40, marks=pytest.mark.long)])
@pytest.mark.parametrize("front_end", SPELLINGS)
def test_a_prior_alone_has_an_evidence_of_zero_or_a_true_warning(front_end, examples):
    options = {"derandomize": True, "deadline": None, "suppress_health_check": list(HealthCheck)}

    @settings(max_examples=examples, phases=[Phase.generate], database=None, **options)
    @given(priors(front_end))
    def check(pieces):
        model, sound = {"stan": in_stan, "numpyro": in_numpyro, "pymc": in_pymc}[front_end](pieces)
        found = ub.evidence(model, inline=True, target_mcse=0.01)
        codes = {each.code for each in found.warnings} & PRIOR_CODES
        note(found.warnings)
        if not sound:
            assert codes and "improper-prior" not in codes
            if front_end != "stan" and not any(each.located or each.spelling == "twice" for each in pieces):
                cut = sum(each.size * each.log_share for each in pieces if not each.truncated)
                assert_within(4.5, found.log_evidence, cut, found.mcse)
            return
        assert_within(4.5, found.log_evidence, 0, found.mcse)
        # A factor may or may not be normalised, and the warnings say no more than that.
        assert not codes or any(each.spelling == "factor" for each in pieces)

    check()
