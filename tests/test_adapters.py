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
from pytensor.graph.op import Op
from scipy import special

import bayesmix as bmx
from bayesmix.numerics.derivatives import affine, numpy_ops, unroll
from bayesmix.numerics.derivatives import incomplete_functions as incomplete
from bayesmix.numerics.derivatives.interpreter import Program
from bayesmix.support import arviz_adapter, bambi_adapter, formulaic_adapter, pymc_adapter, pytensor_adapter

INTERNALS = {
    "pymc": r"from pymc\.|import pymc\.|\bpm\.(distributions|logprob|step_methods|util)\b",
    "pytensor": r"from pytensor\S* import (.*, )?_|[ng]u?func_spec|infer_static_shape|HasInnerGraph",
    "arviz": r"(from|import) arviz[._]\w+[. ]|\baz\.\w+\(",
    "formulaic": r"from formulaic\.|formulaic\.formula\b|encoder_state",
    "bambi": r"\.backend\.|distributional_components",
}


@pytest.mark.parametrize("library", INTERNALS)
def test_only_its_adapter_uses_a_librarys_internals(library):
    files = [path for path in Path(bmx.__file__).parent.rglob("*.py") if not path.stem.endswith("_adapter")]
    users = [path.name for path in files if re.search(INTERNALS[library], path.read_text("utf-8"))]
    assert not users, f"Move these uses to {library}_adapter.py."


def value(graph):
    return Program([], [graph])()[0]


def test_pymc():
    gamma, adapter = pm.Gamma.dist(3, 2), pymc_adapter
    assert adapter.default_transform(gamma).name == "log", "_default_transform has changed"
    assert adapter.default_transform(pm.Normal.dist()) is None, "_default_transform has changed"
    assert adapter.describe(pm.Normal.dist(0, 2)) == "Normal(0, 2)", "str_for_dist has changed"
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


def test_a_copy_of_a_pymc_model():
    with pm.Model() as model:
        pm.Normal("y", pm.Normal("b", initval=2.0) + pm.Normal("a"), observed=1.0)
    own = pymc_adapter.own_copy(model)
    assert own["b"] is not model["b"], "Model.copy shares its variables"
    assert [rv.name for rv in own.free_RVs] == ["b", "a"], "Model.free_RVs cannot be sorted in place"
    assert own.rvs_to_initial_values[own["b"]] == 2, "initial values are no longer in rvs_to_initial_values"


def test_pytensor():
    x, adapter = pt.dtensor3(), pytensor_adapter
    assert adapter.ufunc_of(pt.erf(x).owner.op.scalar_op) is special.erf, "nfunc_spec has changed"
    assert not adapter.loops_over_batches((x @ x).owner.op), "Blockwise.gufunc_spec has changed"
    assert [adapter.op_name(y.owner) for y in (x + x, x @ x)] == ["Add", "Dot"], "scalar_op or core_op has changed"
    assert adapter.static_shape(pt.alloc(0.0, pt.constant(2) + 1)) == (3,), "infer_static_shape has changed"
    path = pytensor.scan(lambda row: 2 * row, x, return_updates=False)
    assert adapter.has_inner_graph(path.owner.op), "a scan is no longer a HasInnerGraph"


def test_operations_that_are_known_by_name_still_exist():
    def names(kind):
        return {kind.__name__}.union(*map(names, kind.__subclasses__()))

    known = {*affine._LINEAR_IN_ALL, *affine._LINEAR_IN_EACH, *affine._LINEAR_IN_ONE, *incomplete._FUNCTIONS}
    known |= {*unroll._UNCHANGED, *unroll._REARRANGING, *numpy_ops._REDUCTIONS, *numpy_ops._WITHOUT_UFUNC}
    in_one_generation = {"AdvancedSubtensor1", "AdvancedIncSubtensor1"}
    assert not known - in_one_generation - names(Op), "PyTensor has renamed these"


@pytest.mark.skipif(arviz_adapter.IS_LEGACY, reason="ArviZ 0.x documents its ELPDData.")
def test_arviz():
    elpd = arviz_adapter.elpd_data("caic", np.ones(3), 0.1, 1.0, None, False, None)
    assert (elpd.kind, elpd.elpd) == ("caic", 3), "ELPDData's fields, or its _kind, have changed"


def test_formulaic():
    context, state = {"center": formulaic_adapter.TRANSFORMS["center"]}, {}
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
    assert bambi_adapter.column_means(model) == [4.5], "design_matrix_without_intercept has changed"
