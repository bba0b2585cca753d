"""Graphs run as NumPy calls, against PyTensor's own evaluation and against closed forms."""

import itertools
from contextlib import suppress

import numpy as np
import pytensor
import pytensor.scalar as ps
import pytensor.tensor as pt
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from pytensor.compile.builders import OpFromGraph
from pytensor.graph.basic import Apply
from pytensor.graph.op import Op
from pytensor.tensor.elemwise import Elemwise

from bayesmix.numerics.derivatives.interpreter import Derivative, Program
from bayesmix.support.pytensor_adapter import numpy_ops

REALS = np.array([-np.inf, -800, -30, -2.5, -0.5, -1e-12, 0, 1e-12, 0.5, 1, 2.5, 30, 800, np.inf, np.nan])
VALUES = {"reals": REALS, "integers": np.arange(-2, 6), "scalar": np.array(0.3), "empty": np.empty(0)}
CUBE = np.random.default_rng(0).normal(size=(2, 3, 4))


def symbol(value):
    return pt.tensor(dtype=value.dtype.name, shape=[1 if length == 1 else None for length in value.shape])


def check(build, *values, atol=0):
    inputs = [symbol(value) for value in values]
    outputs = build(*inputs)
    outputs = list(outputs) if isinstance(outputs, list | tuple) else [outputs]
    with np.errstate(all="ignore"):
        expected = pytensor.function(inputs, outputs, mode="FAST_COMPILE", on_unused_input="ignore")(*values)
    copies = [value.copy() for value in values]
    for ours, theirs in zip(Program(inputs, outputs)(*copies), expected, strict=True):
        assert (np.shape(ours), np.asarray(ours).dtype.kind) == (theirs.shape, theirs.dtype.kind)
        assert_allclose(ours, theirs, rtol=1e-6 if theirs.dtype == np.float32 else 1e-10, atol=atol)
    for copy, value in zip(copies, values, strict=True):
        assert_array_equal(copy, value)


UNARY = {
    **{name: getattr(pt, name) for name in ("softplus", "log1mexp", "tri_gamma", "reciprocal", "identity")},
    **{name: getattr(pt, name) for name in ("exp", "log", "sign", "sqr", "isinf", "sigmoid", "gammaln", "erfcx")},
    "polygamma": lambda x: pt.polygamma(2, x),
    "to float": lambda x: x.astype("float32"),
    "to bool": lambda x: x.astype("bool"),
    "to integer": lambda x: pt.switch(abs(x) < 100, x, 0).astype("int64"),
    "no ufunc": pt.deg2rad,
}
BINARY = {
    "add": lambda x, y: pt.add(x, y, x, 2),
    "mul": lambda x, y: pt.mul(x, y, x, 0.5),
    "divide": lambda x, y: x / y,
    "second": lambda x, y: [pt.second(x, y), pt.second(y, x), pt.second(x, x)],
    "clip": lambda x, y: [pt.clip(x, y, 1), pt.clip(x, -1, y)],
    "switch": lambda x, y: pt.switch(x > y, x, y),
    "maximum": pt.maximum,
}


@pytest.mark.parametrize("values", VALUES)
@pytest.mark.parametrize("name", UNARY)
def test_unary_steps(name, values):
    check(UNARY[name], VALUES[values])


@pytest.mark.parametrize("values", VALUES)
@pytest.mark.parametrize("name", BINARY)
def test_binary_steps_broadcast(name, values):
    check(BINARY[name], VALUES[values], VALUES[values].reshape(-1, 1))
    check(BINARY[name], VALUES[values], REALS[:, None], atol=1e-15)  # the order of a sum may differ


SCALAR_OPS = {type(op).__name__: op for op in vars(ps).values() if isinstance(op, ps.ScalarOp)}
SCALAR_OPS |= {"Cast": ps.convert_to_int64}
WITH_UFUNC = {name for name, op in SCALAR_OPS.items() if getattr(op, "nfunc_spec", None)}
MAPPED = {*WITH_UFUNC, *numpy_ops._WITHOUT_UFUNC, *numpy_ops._VARIADIC, "Second", "Cast"}
GRIDS = {"float64": [-2.5, -1.0, -0.5, 0.0, 0.25, 0.5, 1.0, 1.5, 7.0], "int64": [-3, 0, 1, 2, 5], "bool": [False, True]}


@pytest.mark.parametrize("name", sorted(MAPPED))
def test_every_mapped_step_is_pytensors_own_definition(name):
    """PyTensor's Python mode calls the same ufuncs as we do, so the reference is each op's scalar definition."""
    op = SCALAR_OPS[name]
    n_checked = 0
    n_inputs = op.nin if op.nin > 0 else op.nfunc_spec[1] if name not in numpy_ops._VARIADIC else 3
    for dtype, grid in GRIDS.items():
        dtypes = ["int64", dtype] if name == "PolyGamma" else [dtype] * n_inputs
        inputs = [pt.vector(dtype=own) for own in dtypes]
        try:
            output = Elemwise(op)(*inputs)
        except (TypeError, NotImplementedError):  # as for the bits of a float
            continue
        expected = {}
        for point in itertools.product(*(grid if own == dtype else GRIDS[own] for own in dtypes)):
            exact = float if output.dtype.startswith("float") and dtype == "bool" else dtype
            with suppress(ArithmeticError, TypeError, ValueError), np.errstate(all="ignore"):
                expected[point] = np.asarray(op.impl(*np.array(point, exact))).astype(output.dtype)
        if expected:
            columns = [np.array(column, own) for column, own in zip(zip(*expected, strict=True), dtypes, strict=True)]
            (found,) = Program(inputs, [output])(*columns)
            tolerance = 1e-6 if output.dtype in ("float32", "complex64") else 1e-10
            assert_allclose(1.0 * found, 1.0 * np.array([*expected.values()]), rtol=tolerance, err_msg=dtype)
            n_checked += len(expected)
    assert n_checked, f"{name} is mapped to NumPy, and nothing tests it."


@pytest.mark.parametrize("width", [1, 2, 4, 5])
@pytest.mark.parametrize("name", numpy_ops._REDUCTIONS)
def test_every_mapped_reduction(name, width):
    reduce = getattr(pt, name.lower())
    assert type(reduce(pt.dmatrix(), axis=1).owner.op).__name__ == name
    check(lambda x: [reduce(x, axis=axis) for axis in (None, 0, 1)], np.resize(REALS, (15, width)))


@pytest.mark.parametrize("name", ["log", "sqrt", "exp", "gammaln", "sigmoid", "softplus", "log1mexp", "tri_gamma"])
def test_small_integers_keep_their_precision(name):
    check(getattr(pt, name), np.array([-3, 2, 3, 20], "int8"))


def test_constants_are_combined_in_double_precision():
    constants = [pt.log(pt.constant(0.5)), pt.log(pt.constant(2)), pt.constant(1) / pt.constant(3)]
    assert_allclose(Program([], constants)(), [np.log(0.5), np.log(2), 1 / 3], rtol=1e-15)


@pytest.mark.parametrize("axis", [None, 0, -1, (0, 2), ()])
@pytest.mark.parametrize("kind", ["reals", "infinite", "int8", "bool"])
def test_reductions(kind, axis):
    special = {"reals": CUBE, "infinite": np.where(abs(CUBE) > 1, CUBE * np.inf, CUBE), "bool": CUBE > 0}
    values = special[kind] if kind in special else np.clip(100 * CUBE, -120, 120).astype(kind)
    check(lambda x: [x.sum(axis), x.max(axis), x.sum(axis, keepdims=True), x.prod(axis), x.all(axis)], values)


def test_axes_are_added_moved_and_dropped():
    orders = [("x", 0, 1, "x", 2), (2, 0, 1), (0, 2), (2, "x", 0)]
    check(lambda x: [*(x.dimshuffle(order) for order in orders), x.sum().dimshuffle("x", "x")], CUBE[:, :1])


def test_other_steps_are_left_to_pytensor():
    def build(x, index):
        square = x @ x.T + pt.eye(3)
        others = [x[index], x[1:, ::2], pt.inc_subtensor(x[index], 1.0), x.reshape((-1,)), pt.cumsum(x, 1), x.shape[0]]
        return [*others, pt.linalg.cholesky(square), *pt.linalg.eigh(square), pt.concatenate([x, x])]

    check(build, CUBE[0], np.array([2, 0, 2]))


def test_a_gradient_that_loops_elementwise():
    check(lambda a, x: pt.grad(pt.gammainc(a, x).sum(), [a, x]), np.array([0.5, 2.0]), np.array([1.5, 0.7]))


@pytest.mark.slow
def test_a_scan_and_its_gradient():
    def build(shocks, rho):
        path = pytensor.scan(lambda e, x, r: r * x + e, shocks, pt.zeros((), "float64"), rho, return_updates=False)
        return [path, *pt.grad((path**2).sum(), [shocks, rho])]

    check(build, CUBE[0, 0], np.array(0.7))


@pytest.mark.slow
def test_inner_graphs():
    a, b = pt.dvectors("a", "b")
    one = OpFromGraph([a, b], [a * b])
    two = OpFromGraph([a, b], [a + b, pt.exp(a)])
    check(lambda x, y: [one(x, y), *two(x, one(y, y)), pt.grad(one(x, y).sum(), x)], *CUBE[0, :2])


def test_inputs_may_be_inner_nodes_and_have_more_axes_than_declared():
    x = pt.dscalar()
    inner = pt.exp(x)
    same, result, constant = Program([inner], [inner, inner * pytensor.shared(3.0) + 1, pt.constant(2)])(CUBE)
    assert same is CUBE
    assert constant == 2
    assert_allclose(result, 3 * CUBE + 1)


def test_random_variables_follow_the_seed():
    mean = pt.dvector()
    draws = [pt.random.normal(mean, 2.0), pt.random.normal(mean, 2.0), pt.random.poisson(3.0, size=(4000,))]
    program = Program([mean], draws)
    first, again, other = (program(np.full(4000, 5.0), rng=np.random.default_rng(seed)) for seed in (0, 0, 1))
    assert_array_equal(first, again)
    assert not np.array_equal(first[0], other[0])
    assert_allclose([*np.mean(first, axis=1), *np.std(first, axis=1)], [5, 5, 3, 2, 2, 3**0.5], atol=0.1)
    assert abs(np.corrcoef(first[:2])[0, 1]) < 0.05


class Counted(Op):
    calls = 0

    def make_node(self, x):
        return Apply(self, [x], [x.type()])

    def perform(self, node, inputs, outputs):
        self.calls += 1
        outputs[0][0] = inputs[0].copy()


@pytest.mark.parametrize("kind", [Program, Derivative])
def test_given_runs_the_leading_steps_once(kind):
    (x, y) = pt.dvectors("x", "y")
    counted = Counted()
    program = kind([x, y], [counted(x) * y + counted(x) + x, pt.exp(x), x, y], n_leading=1)
    closures = [(a, program.given(a)) for a in CUBE[0, :2]]
    for b in CUBE[1]:
        for a, rest in closures:
            assert_allclose(rest(b), [a * b + 2 * a, np.exp(a), a, b])
    assert counted.calls == 2


@pytest.mark.parametrize("n_leading", [0, 1, 2])
def test_a_branch_not_taken_adds_nothing_to_a_derivative(n_leading):
    x, v = pt.dvectors("x", "v")
    slope = pt.grad(pt.switch(x > 0, pt.sqrt(x) + x * pt.log(x), 2 * x).sum(), x)
    graph = [x, v], [slope * v, pt.grad((slope * v).sum(), x)], n_leading
    values = [np.array([-1.0, 0.0, 1.0]), np.full(3, 2.0)]
    derivative = Derivative(*graph)
    assert np.isnan(Program(*graph)(*values)).any()
    earlier = derivative.given(*values[:n_leading])
    for rest in (derivative.given(*values[:n_leading]), earlier, earlier):
        assert_allclose(rest(*values[n_leading:]), [[4, 4, 3], [0, 0, 1.5]])
    assert_allclose(derivative.given(*values[:n_leading])(*values[n_leading:]), [[4, 4, 3], [0, 0, 1.5]])


def test_a_derivative_keeps_a_real_nan():
    x = pt.dvector()
    (slope,) = Derivative([x], [pt.grad(pt.sqrt(x).sum(), x)]).given()(np.array([-1.0, 0.0, 4.0]))
    assert_array_equal(slope, [np.nan, np.inf, 0.25])


def test_a_derivative_keeps_the_shape_of_a_product_along_an_axis():
    x = pt.dmatrix()
    (products,) = Derivative([x], [x.prod(axis=1)]).given()(np.array([[np.nan, 1.0, 2.0], [0.0, 3.0, 4.0]]))
    assert_array_equal(products, [np.nan, 0])
