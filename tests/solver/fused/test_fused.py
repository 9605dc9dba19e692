"""Both back ends of the fused stepper against the plain step and autograd."""

import os

import pytest
import torch
from hypothesis import Phase, assume, given, reject, settings
from hypothesis import strategies as st

import torch_dradmm as dr
from benchmarks.simulated_gpu import Waits
from tests.helpers import close
from torch_dradmm import ops, prox
from torch_dradmm._tensors import tensors_of

from .common import assert_same, deblurring, device_of, needs_compiler, needs_triton, plain, using

pytestmark = pytest.mark.unrouted  # each engine has its own device
ENGINES = [pytest.param("fused", marks=needs_compiler), pytest.param("triton", marks=needs_triton)]
engines = pytest.mark.parametrize("engine", ENGINES)
SIZES = [(7,), (5, 6), (1, 9), (4, 1), (3, 4, 5), (37, 42), (2, 131), (12, 1, 35)]
LONG = [(1400,), (3, 700), (300, 33)]  # several pieces of a line, or several tiles


def examples(engine, of_cpp, of_triton):
    """Triton's interpreter takes seconds for each. DRADMM_EXAMPLES=10 tries ten times as many."""
    count = (of_cpp if engine == "fused" else of_triton) * int(os.environ.get("DRADMM_EXAMPLES", 1))
    return settings(max_examples=count, phases=[Phase.generate])


@st.composite
def layers(draw, most=3):
    """The parts of a layer, and its measurement. It has at `most` so many samples and channels."""
    torch.manual_seed(draw(st.integers(0, 999)))

    def pick(*choices):  # by torch, as Hypothesis would keep to the first ones in so few examples
        return choices[torch.randint(len(choices), ())]

    size, dtype = pick(*SIZES, *LONG), pick(torch.float64, torch.float32)
    shape = (pick(*range(1, most + 1)), pick(*range(1, most + 1)), *size)

    def rand(*shape):
        return torch.rand(shape, dtype=dtype) + 0.1

    reach = [min(n, 3) for n in size]
    blur = pick(ops.Blur(rand(*reach)), ops.Blur(rand(*shape[:2], *reach)), ops.Identity())
    seen = torch.rand(shape) > 0.3
    seen.flatten(1)[:, 0] = True
    operator = pick(ops.Identity(), ops.Crop([(0, 2)] * len(size)), ops.Mask(seen)) @ blur
    grid = operator.adjoint(rand(*shape)).shape
    weight = pick(0.05, rand(shape[0], *[1] * (len(shape) - 1)) / 9, rand(*grid[2:]) / 9)
    gradient = {"boundary": pick("periodic", "neumann"), "spacing": pick(None, rand(len(size)) + 1)}
    kind = pick("isotropic", "anisotropic", "coupled")
    prior = pick(
        prox.TV(weight, kind, **gradient),
        prox.HuberTV(weight, kind, delta=0.1, **gradient),
        prox.TV(weight, kind, ndim=1),
        prox.TGV(0.05),
        prox.Analysis(ops.DCT(), prox.L1(weight)),
        prox.Analysis(ops.Gradient(), prox.L21(0.05, dim=1)),
    )
    if pick(False, False, False, True):
        b = torch.complex(rand(*shape), rand(*shape))
        others = pick([], [prox.L1(weight)], [prox.ElasticNet(0, 2)])
        fidelity = pick(prox.LeastSquares(), prox.LeastSquares(weight=rand(*shape)))
        return operator, [prior, *others], fidelity, b
    # No bound is 0, where an entry that nothing has reached would lie on its kink.
    others = pick([], [prox.Box(0.01)], [prox.Box(0.1, rand(*grid))], [prox.ElasticNet(0, 2)])
    fidelity = pick(
        prox.LeastSquares(),
        prox.LeastSquares(weight=rand(*shape) * seen),
        prox.RobustLeastSquares(delta=0.1, white=0.9),
        prox.Poisson(background=0.2),
        prox.L1(),
    )
    return operator, [prior, *others], fidelity, rand(*shape)


class Constant(dr.Schedule):
    first_mu = 0.05


def in_double(layer, b):
    return layer.double(), b.to(torch.promote_types(b.dtype, torch.float64))


def check_steps(engine, layer, b, warm):
    layer, b = layer.to(device_of(engine)), b.to(device_of(engine))
    first = plain(lambda: layer.solve(b.flip(-1)))
    inexact, single = "CG" in first.subproblems["s"], b.real.dtype == torch.float32
    assume(not (inexact and single))
    tolerance = 2e-3 if single else 1e-6 if inexact else 1e-9
    assert_same(engine, lambda: layer.solve(b, first if warm else None), tolerance)


@engines
def test_fused_steps_are_the_plain_ones_with_their_certificate(engine):
    @examples(engine, 50, 7)
    @given(layers(3 if engine == "fused" else 2), st.sampled_from([None, 1.5, 0.7]), st.booleans())
    def check(parts, theta, warm):
        operator, priors, fidelity, b = parts
        options = {"unroll": 4, "beta": 0.7, "theta": theta, "schedule": Constant(), "tol": 1e-3}
        layer = dr.Reconstruction(operator, priors, fidelity=fidelity, **options)
        if not isinstance(operator.outer, ops.Crop):
            layer, b = in_double(layer, b)
        check_steps(engine, layer, b, warm)

    check()


def gradients(solution, inputs):
    torch.manual_seed(0)
    outputs = tensors_of([solution.s, solution.iterate])
    loss = sum((x * torch.randn_like(x)).real.sum() for x in outputs)
    return torch.autograd.grad(loss, inputs, allow_unused=True, materialize_grads=True)


def check_gradients(engine, layer, b, warm, fixed_beta=False):
    """For the measurement, the start and the layer's tensors. With a `fixed_beta` and θ, several
    steps make one node of the graph."""
    layer, b = (x.to(device_of(engine)) for x in in_double(layer, b))
    first = plain(lambda: layer.solve(b.flip(-1)))
    if "CG" in first.subproblems["s"]:  # its gradient is not that of its steps
        return None
    init = [[x.detach().clone() for x in tensors_of(part)] for part in first.iterate]
    own = [x for x in (*layer.buffers(), *layer.parameters()) if x.is_floating_point()]
    own = [x for x in own if x is not getattr(layer.fidelity, "weight", None) or x.ndim]
    fixed = (layer.options.beta, layer.options.theta) if fixed_beta else ()
    own = [x for x in own if not any(x is each for each in fixed)]
    inputs = [x.requires_grad_() for x in (b.clone(), *own, *tensors_of(init))]
    init = (init[0][0], *init[1:]) if warm else None
    with using(engine):
        solution = layer.solve(inputs[0], init)
        found = gradients(solution, inputs)
    expected = plain(lambda: gradients(layer.solve(inputs[0], init), inputs))
    for mine, theirs in zip(found, expected, strict=True):
        close(mine, theirs, 1e-6 * (1 + float(theirs.abs().max())))
    return solution.engine


PASSES = {
    "unrolled": {"schedule": Constant()},
    "checkpoint": {"backward": "checkpoint"},
    "theta": {"theta": 1.4, "schedule": Constant()},
    "learned": {"learn": ("beta", "theta", "mu")},
    "learned beta": {"learn": "beta", "backward": "checkpoint"},
    # A loose anchor, so that both iterations soon end
    "implicit": {"backward": "implicit", "unroll": 30, "backward_rtol": 1e-10, "rtol": 0.02},
}
PASSES["implicit theta"] = PASSES["implicit"] | {"theta": 1.4}


def layer_for(name, operator, priors, fidelity=None, **options):
    options = {"unroll": 3, "beta": 0.7} | PASSES[name] | options
    layer = dr.Reconstruction(operator, priors, fidelity=fidelity, **options)
    for parameter in layer.options.parameters():
        torch.nn.init.normal_(parameter, std=0.5)
    return layer


@engines
def test_the_fused_backward_pass_is_autograds(engine):
    names = [name for name in PASSES if engine == "fused" or "implicit" not in name]

    @examples(engine, 40, 6)
    @given(layers(3 if engine == "fused" else 2), st.booleans(), st.booleans())
    def check(parts, warm, fixed_beta):
        *parts, b = parts
        name = names[torch.randint(len(names), ())]
        assume("implicit" not in name or b.numel() < 2000)
        layer = layer_for(name, *parts)
        try:
            used = check_gradients(engine, layer, b, warm, fixed_beta)
        except dr.ConvergenceWarning:  # a few implicit passes stall short of so tight a tolerance
            reject()
        assert used in (engine, None) or parts[2].weight.ndim  # the gradient of weights with zeros

    check()


def special_cases():
    """Name ↦ (operator, priors, the measurement's shape and dtype)."""
    blur, real, pairs = ops.Blur(torch.rand(2, 3) + 0.1), torch.float64, torch.complex128
    kspace = ops.MaskedFourier(torch.rand(5, 7) > 0.4)
    return {
        "lasso": (ops.Matrix(torch.randn(5, 9)), [prox.L1(0.1), prox.Box(-0.3, 0.4)], (3, 5), real),
        "vector with TV": (ops.Identity(), prox.TV(0.1), (2, 11), real),
        "complex vector": (ops.FFT(), prox.L1(0.3), (2, 11), pairs),
        "MRI": (kspace, prox.HuberTV(0.1, delta=0.05), (1, 1, 5, 7), pairs),
        "complex borders": (ops.Crop(1) @ blur, prox.TV(0.1, "anisotropic"), (1, 1, 3, 5), pairs),
        "many channels": (blur, prox.HuberTV(0.2, "coupled", delta=0.1), (1, 4, 3, 5), real),
        "long groups": (ops.Identity(), [prox.L21(0.5), prox.L1(0.1)], (1, 1, 7, 3), real),
    }


@engines
@pytest.mark.parametrize("case", special_cases())
def test_vectors_complex_values_and_large_groups_are_fused_both_ways(engine, case):
    operator, priors, shape, dtype = special_cases()[case]
    b = torch.randn(shape, dtype=dtype)
    for name in ("unrolled", "learned", "implicit theta") if engine == "fused" else ("learned",):
        layer = layer_for(name, operator, priors, **{"unroll": 2} if engine == "triton" else {})
        assert check_gradients(engine, layer, b, True) == engine
        layer.requires_grad_(False)
    with torch.no_grad():
        layer = layer_for("unrolled", operator, priors).double().to(device_of(engine))
        assert_same(engine, lambda: layer.solve(b.to(device_of(engine))), 1e-9)


@needs_triton
@pytest.mark.parametrize("name", ["implicit", "implicit theta"])
def test_tritons_implicit_pass_is_autograds(name):
    options = {"unroll": 3, "rtol": 1.0, "backward_rtol": 1e-8}
    layer = layer_for(name, ops.Identity(), prox.HuberTV(0.1, delta=0.3), beta=0.4, **options)
    assert check_gradients("triton", layer, torch.rand(1, 1, 7), False) == "triton"


@needs_compiler
@pytest.mark.parametrize(
    ("prior", "options"),
    [(prox.TV, {"unroll": 6}), (prox.TGV, {"unroll": 2}), (prox.TV, {"unroll": 2, "learn": "mu"})],
)
def test_what_the_kernels_cannot_differentiate_is_left_to_autograd(prior, options):
    b = torch.rand(2, 1, 6, 6, dtype=torch.float64, requires_grad=True)
    layer = dr.Reconstruction(deblurring().operator, prior(0.05), **options).double()
    inputs = b, layer.priors[0].weight.requires_grad_(), *layer.parameters()

    def derivatives():
        first = torch.autograd.grad(layer(b).square().sum(), inputs, create_graph=True)
        second = torch.autograd.grad(first[0].square().sum(), inputs)
        of_certificate = torch.autograd.grad(layer.solve(b).x[0].square().sum(), inputs)
        rows = torch.autograd.functional.jacobian(lambda x: layer(x)[0, 0, 0], b, vectorize=True)
        return [*first, *second, *of_certificate, rows]

    assert layer.solve(b).engine == "fused"
    for found, expected in zip(derivatives(), plain(derivatives), strict=True):
        close(found, expected, 1e-8)


@needs_compiler
@pytest.mark.parametrize("keywords", [{}, {"noise": "poisson", "nonnegative": True}])
def test_a_recipe_is_fused_and_stops_where_the_plain_step_does(keywords):
    b, kernel = 50 * torch.rand(3, 3, 20, 24, dtype=torch.float64), dr.kernels.disk(2)
    assert_same("fused", lambda: dr.deblur(b, kernel, return_solution=True, **keywords)[1], 1e-7)


@engines
def test_the_papers_form_is_fused_where_c_is_zero(engine):
    b = torch.rand(1, 1, 8, 8, dtype=torch.float64, device=device_of(engine))
    solver = dr.DRADMM(prox.L21(0.1), prox.LeastSquares(data=b), D=ops.Gradient(), rtol=0.05)
    c = torch.zeros_like(ops.Gradient()(b))
    assert_same(engine, lambda: solver(c), 1e-9)
    with using(engine):
        assert solver(c + 1).engine == "plain"


@engines
def test_the_inputs_are_left_alone_whatever_their_layout(engine):
    b = torch.rand(2, 9, 8, 2, device=device_of(engine)).permute(0, 3, 2, 1)
    layer = deblurring(unroll=2).to(b.device)
    with using(engine):
        earlier = layer.solve(b)
        kept = [x.clone() for x in (b, *tensors_of(earlier))]
        found = layer(b, earlier)
    close(found, plain(lambda: layer(b.contiguous(), earlier)), 1e-5)
    assert all(map(torch.equal, kept, (b, *tensors_of(earlier))))


@needs_compiler
def test_what_must_see_the_steps_gets_plain_ones():
    b, layer = torch.rand(1, 1, 8, 8), deblurring(unroll=3)
    with Waits():
        assert layer.solve(b).engine == "plain"
    assert deblurring(schedule="paper", rtol=0.1).solve(b).engine == "plain"
    assert deblurring(unroll=3, learn="beta").solve(b).engine == "fused"
    assert layer.solve(b.requires_grad_()).engine == "fused"
    assert deblurring().solve(b).engine == "fused"  # the implicit pass needs no steps


@engines
def test_overflow_is_reported(engine):
    b = 3e38 * torch.rand(1, 1, 8, 8, device=device_of(engine))
    with using(engine), pytest.warns(dr.ConvergenceWarning, match="NaN or Inf"):
        solution = deblurring().to(b.device).solve(b)
    assert (solution.engine, solution.status) == (engine, ["diverged"])


def test_an_unknown_engine_is_refused(monkeypatch):
    monkeypatch.setenv("DRADMM_FUSED", "trition")
    with pytest.raises(ValueError, match="DRADMM_FUSED must be one of '0', '1', 'triton'"):
        deblurring().solve(torch.rand(1, 1, 8, 8))
