"""What each adapter needs of its library's internals. A failure here names what a new release has changed."""

import re
from pathlib import Path

import formulaic
import numpy as np
import pandas as pd
import pymc as pm
import pytensor
import pytensor.tensor as pt
import pytest
from pytensor.compile.builders import OpFromGraph
from pytensor.graph.op import Op
from pytensor.raise_op import Assert
from scipy import special

import bayesmix as bmx
from bayesmix.numerics.derivatives.interpreter import Program
from bayesmix.support import arviz_adapter, bambi_adapter, formulaic_adapter, pymc_adapter, pytensor_adapter
from bayesmix.support.pymc_adapter.editing import put_in_place
from bayesmix.support.pytensor_adapter import entrywise, numpy_ops, operations

INTERNALS = {
    "pymc": "|".join(
        [
            r"from pymc\.|import pymc\.|\bpm\.(distributions|logprob|step_methods|util)\b",
            r"\b(rvs_to_\w+|values_to_rvs|named_vars_to_dims)\b",  # a model's own books
            r"\b(MeasurableOp|dist_params|ndim_supp|rv_op|extended_signature)\b",
            r"\.owner\.clone\(|\*[\w.]+\.owner\.inputs",  # the order of a distribution's inputs
        ]
    ),
    "pytensor": "|".join(
        [
            # These modules build a graph and walk it. The rest define kinds of operation and of variable.
            r"(from|import) pytensor\.(?!(tensor|gradient|graph\.(basic|replace|traversal)) )",
            r"from pytensor\S* import (.*, )?_",
            r"\.op\b|\b(op_name|clone_with_new_inputs)\(",  # without a node's op, nothing can ask for its class
            r"\b(scalar_op|core_op|inner_inputs|inner_outputs|rng_fn|new_order|L_op|[ng]u?func_spec)\b",
            r"(\.|def )(perform|make_node)\(",
            r"xtensor|\.type\.dims|\.type, \"dims\"",
        ]
    ),
    "arviz": r"(from|import) arviz[._]\w+[. ]|\baz\.\w+\(",
    "formulaic": r"from formulaic\.|formulaic\.formula\b|encoder_state",
    "bambi": r"\.backend\.|distributional_components",
}


@pytest.mark.slow
@pytest.mark.parametrize("library", INTERNALS)
def test_only_its_adapter_uses_a_librarys_internals(library):
    package = Path(bmx.__file__).parent
    files = [path.relative_to(package) for path in sorted(package.rglob("*.py"))]
    uses = [
        f"{path}:{number}: {line.strip()}"
        for path in files
        if "_adapter" not in str(path)
        for number, line in enumerate((package / path).read_text("utf-8").splitlines(), 1)
        if re.search(INTERNALS[library], line)
    ]
    assert not uses, "\n".join([f"Move these uses to {library}_adapter:", *uses])


def value(graph):
    return Program([], [graph])()[0]


def test_pymc():
    gamma = pm.Gamma.dist(3, 2)
    adapter = pymc_adapter
    assert adapter.default_transform(gamma).name == "log", "_default_transform has changed"
    assert adapter.default_transform(pm.Normal.dist()) is None, "_default_transform has changed"
    assert adapter.describe(pm.Normal.dist(0, 2)) == "Normal(0, 2)", "str_for_dist has changed"
    rates = [pm.Exponential.dist(0.5), pm.Gamma.dist(2, 0.2), pm.InverseGamma.dist(2, 3, shape=(2, 2))]
    shown = ["Exponential(scale=2)", "Gamma(2, scale=5)", "InverseGamma(2, 3)"]
    assert list(map(adapter.describe, rates)) == shown, "PyMC holds other arguments"
    assert value(adapter.support_point(gamma)) == 1.5, "support_point has changed"
    assert value(adapter.mean_of(gamma)) == 1.5, "moments.means.mean has changed"
    assert adapter.change_dist_size(gamma, (4,)).type.shape == (4,), "change_dist_size has changed"
    assert isinstance(gamma.owner.op, adapter.MeasurableOp), "a distribution is no longer a MeasurableOp"
    assert adapter.is_transformed_name("sigma_log__"), "transformed variables have other names"
    potential = adapter.QuadPotentialDiagAdapt(1, np.zeros(1), np.full(1, 4.0), 10)
    assert potential.velocity(np.ones(1)) == 4, "QuadPotentialDiagAdapt no longer takes variances"
    with pytest.raises(adapter.ParameterValueError):
        value(pm.logp(pm.Normal.dist(0, -1), 0))
    with pytest.raises(adapter.UndefinedMomentException):
        adapter.mean_of(pm.Cauchy.dist(0, 1))


def test_a_distribution_is_read():
    adapter = pymc_adapter
    normal = pm.Normal.dist([1.0, 2.0], 3.0)
    joint = pm.MvNormal.dist(np.zeros(2), np.eye(2))
    custom = pm.CustomDist.dist(0.0, logp=lambda x, mu: -((x - mu) ** 2), class_name="normal")
    others = [pm.StudentT.dist(3), pm.NegativeBinomial.dist(1, 1)]
    assert list(map(adapter.kind_of, [normal, *others])) == ["normal", "t", "negative_binomial"], "op.name has changed"
    assert [adapter.is_custom(own) for own in (normal, custom)] == [False, True], "CustomDist has another base"
    assert [adapter.event_ndim(own) for own in (normal, joint)] == [0, 1], "ndim_supp has changed"
    assert [adapter.has_separate_entries(own) for own in (normal, joint)] == [True, False], "signature has changed"
    assert adapter.is_random(normal), "a distribution is no longer a MeasurableOp"
    assert not any(map(adapter.is_random, [normal + 1, normal.owner.outputs[0], pt.dscalar(), 1.0]))
    assert list(value(adapter.arguments_of(normal)[0])) == [1, 2], "dist_params has changed"
    assert adapter.describe(adapter.with_arguments(normal, [4.0, 5.0])) == "Normal(4, 5)", "rv_op has changed"
    assert adapter.without_size(pm.Normal.dist([1.0], size=3)).type.shape == (1,), "size has another place"
    again = adapter.redrawn(normal)
    assert again is not normal
    assert again.owner.inputs == normal.owner.inputs, "Apply.clone has changed"


def test_a_model_is_read():
    adapter = pymc_adapter
    with pm.Model(coords={"row": [0, 1]}) as model:
        share = pm.Uniform("share", 2, 4, initval=2.5)
        whole = pm.Normal("whole", share, observed=[1.0, 2.0], dims="row")
        part = pm.Normal("part", share, observed=pm.Minibatch(np.ones(9), batch_size=3), total_size=9)
    assert list(value(adapter.value_of(model, whole))) == [1, 2], "rvs_to_values has changed"
    assert adapter.variable_of(model, model.value_vars[0]) is share, "values_to_rvs has changed"
    assert adapter.initial_value_of(model, share) == 2.5, "rvs_to_initial_values has changed"
    assert adapter.named_dims(model) == {"whole": ("row",)}, "named_vars_to_dims has changed"
    assert [adapter.is_minibatch(own) for own in (whole, part)] == [False, True], "a minibatch has another name"
    middle = adapter.apply_transform(adapter.transform_of(model, share).backward, pt.zeros(()), share)
    assert value(middle) == 3, "a transform no longer reads its bounds from the distribution's inputs"


def test_a_copy_of_a_pymc_model():
    with pm.Model() as model:
        pm.Normal("y", pm.Normal("b", initval=2.0) + pm.Normal("a"), observed=1.0)
    own = pymc_adapter.own_copy(model)
    assert own["b"] is not model["b"], "Model.copy shares its variables"
    assert [rv.name for rv in own.free_RVs] == ["b", "a"], "Model.free_RVs cannot be sorted in place"
    assert own.rvs_to_initial_values[own["b"]] == 2, "initial values are no longer in rvs_to_initial_values"


def test_a_model_is_edited():
    with pm.Model() as model:
        pm.Normal("y", pm.Normal("a", initval=2.0), pm.HalfNormal("s"), observed=1.0)
    own = pymc_adapter.own_copy(model)
    for name, new in {"a": pm.Cauchy.dist(0, 1), "s": pm.Uniform.dist(1, 2)}.items():
        put_in_place(own, own[name], new, new)
    assert [value.name for value in own.value_vars] == ["a", "s_interval__"], "create_value_var has changed"
    assert own.rvs_to_initial_values[own["a"]] == 2, "set_initval has changed"
    assert pymc_adapter.arguments_of(own["y"]) == [own["a"], own["s"]], "a node's inputs cannot be set in place"
    base, psi = pymc_adapter.inflated_parts(pm.ZeroInflatedPoisson.dist(0.75, 3.0))
    assert (pymc_adapter.kind_of(base), value(psi)) == ("poisson", 0.75), "a mixture's inputs have another order"


def test_pytensor():
    x = pt.dtensor3()
    adapter = pytensor_adapter
    assert adapter.ufunc_of(pt.erf(x).owner.op.scalar_op) is special.erf, "nfunc_spec has changed"
    taken = x[:, np.array([1, 0])], x[np.array([1, 0])], x[0]
    found = [list(adapter.indexed_axes(y.owner).values()) for y in taken]
    assert found == [[1], [0], []], "an index has another place among the inputs"
    assert [adapter.kink_of(y.owner) for y in (pt.maximum(x, 0), x > 0, x + x)] == ["maximum", "comparison", None]
    assert [adapter.is_product(y.owner) for y in (x * x, x + x)] == [True, False], "Mul has another name"
    assert not adapter.loops_over_batches((x @ x).owner.op), "Blockwise.gufunc_spec has changed"
    assert [adapter.op_name(y.owner) for y in (x + x, x @ x)] == ["Add", "Dot"], "scalar_op or core_op has changed"
    assert adapter.static_shape(pt.alloc(0.0, pt.constant(2) + 1)) == (3,), "infer_static_shape has changed"
    path = pytensor.scan(lambda row: 2 * row, x, return_updates=False)
    assert adapter.has_inner_graph(path.owner.op), "a scan is no longer a HasInnerGraph"


def test_what_a_node_does():
    adapter = pytensor_adapter
    x, y = pt.dmatrices("x", "y")
    assert adapter.is_sum(x.sum().owner)
    assert adapter.is_shape(x.shape.owner)
    assert adapter.is_fill(pt.second(x, y).owner)
    assert adapter.is_check(Assert()(x, x.sum() > 0).owner)
    assert adapter.operation_of((x + y).owner) == adapter.operation_of((y + y).owner)
    assert [adapter.count_factors(z.owner) for z in (x * y, x / y, x + y, x.prod())] == [2, 1, 0, 0]
    names = [adapter.op_name(z.owner) for z in (pt.gammaincc(x, y), pt.betainc(x, x, y), pt.log1mexp(x))]
    assert names == ["GammaIncC", "BetaInc", "Log1mexp"]
    assert [adapter.passed_on(z.owner) for z in (pt.switch(x > 0, x, y), x.T, x + y)] == [(1, 2), (0,), ()]
    assert [adapter.is_linear((x * y).owner, own) for own in ([0], [1], [0, 1])] == [True, True, False]
    assert [adapter.is_linear((x / y).owner, own) for own in ([0], [1])] == [True, False]
    running = [pt.cumsum(x, 0), pt.cumprod(x, 0)]
    assert [adapter.is_linear(z.owner, [0]) for z in running] == [True, False], "CumOp.mode has changed"
    inner = adapter.subgraph_of(OpFromGraph([x, y], [x + y])(x, y).owner)
    assert (len(inner.inputs), len(inner.outputs)) == (2, 1), "inner_inputs or inner_outputs has changed"
    loop = adapter.batch_loop_of(pt.vectorize(_Square(), "(n)->(n)")(x).owner)
    assert (loop.n_axes, loop.core.inputs[0].ndim) == (1, 1), "Blockwise.batch_ndim or core_op has changed"


class _Square(pytensor_adapter.CustomOp):
    def output_symbols(self, x):
        return [x.type()]

    def compute(self, x):
        return [np.asarray(x**2)]

    def pullback(self, inputs, outputs, weights):
        return [2 * inputs[0] * weights[0]]


def test_an_operation_of_our_own():
    x = pt.dscalar()
    square = _Square()(x)
    assert Program([x], [square, pt.grad(square, x)])(3.0) == [9, 6], "perform, or the name of pullback, has changed"


def test_operations_that_are_known_by_name_still_exist():
    def names(kind):
        return {kind.__name__}.union(*map(names, kind.__subclasses__()))

    known = {*operations._LINEAR_IN_ALL, *operations._LINEAR_IN_EACH, *operations._LINEAR_IN_ONE}
    known |= {*operations._INCOMPLETE_FUNCTIONS, *operations._SHAPES}
    known |= {*operations.UNCHANGED, *entrywise._REARRANGING, *numpy_ops._REDUCTIONS, *numpy_ops._WITHOUT_UFUNC}
    in_one_generation = {"AdvancedSubtensor1", "AdvancedIncSubtensor1"}
    assert not known - in_one_generation - names(Op), "PyTensor has renamed these"


@pytest.mark.skipif(arviz_adapter.IS_LEGACY, reason="ArviZ 0.x documents its ELPDData.")
def test_arviz():
    elpd = arviz_adapter.elpd_data("caic", np.ones(3), 0.1, 1.0, None, False, None)
    assert (elpd.kind, elpd.elpd) == ("caic", 3), "ELPDData's fields, or its _kind, have changed"


def test_formulaic():
    context = {"center": formulaic_adapter.TRANSFORMS["center"]}
    state = {}
    formulaic_adapter.evaluate("center(x)", context | {"x": np.array([1.0, 3.0])}, state)
    later = formulaic_adapter.evaluate("center(x)", context | {"x": np.array([5.0])}, state)
    assert list(later) == [3], "stateful_eval no longer keeps a transform's state"
    spec = formulaic.model_matrix("a + x", pd.DataFrame({"a": ["u", "v"], "x": [1.0, 2.0]})).model_spec
    assert formulaic_adapter.fitted_levels(spec) == {"a": ["u", "v"]}, "ModelSpec.encoder_state has changed"
    assert isinstance(formulaic.Formula("a | x"), formulaic_adapter.StructuredFormula), "a bar parses otherwise"


def test_bambi(sleep):
    model = pytest.importorskip("bambi").Model("Reaction ~ Days", sleep)
    model.build()
    assert bambi_adapter.is_bambi_model(model), "Model.backend or Model.build is gone"
    assert isinstance(bambi_adapter.bambi_graph(model), pm.Model), "Model.backend.model is not the graph"
    assert bambi_adapter.centrings(model) == [("Intercept", ["Days"], 4.5)], "its backend's components have changed"
    assert bambi_adapter.ROWS in bambi_adapter.bambi_graph(model).coords, "the rows' dimension has another name"
    (slopes,) = bambi_adapter.BambiTerms(model).arrays
    assert slopes.of_frame(sleep[2:4]).tolist() == [[2], [3]], "a term's eval_new_data has changed"
