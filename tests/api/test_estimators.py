import pickle
import tempfile

import numpy as np
import pandas as pd
import pytest
import sklearn
from scipy import sparse
from sklearn.base import clone
from sklearn.exceptions import NotFittedError
from sklearn.pipeline import Pipeline, make_pipeline
from sklearn.preprocessing import FunctionTransformer, StandardScaler

from fruda_jax import SiteAdapter, UserError
from fruda_jax.api.estimators import site_adapter
from tests.helpers import SMALL, cloud

X, Y = cloud(0)
NEAR, NEAR_Y = cloud(0.2)
FAR, FAR_Y = cloud(0.5)
NAMES = np.array(["a", "A", "1", "01", "", "b, c"], object)  # which files would not tell apart


def frame(inputs):
    return pd.DataFrame(inputs, columns=["u", "v", "w"])


@pytest.fixture(scope="module")
def fitted():
    targets = {"near": frame(NEAR), 2: frame(FAR)[["w", "u", "v"]]}
    return SiteAdapter(overrides=SMALL).fit(frame(X), pd.Series(NAMES[Y]), targets=targets)


@pytest.fixture
def handed(monkeypatch):
    """What would have been trained on."""
    calls = []
    monkeypatch.setattr(
        site_adapter, "fit_models", lambda *arguments: calls.append(arguments) or {}
    )
    return calls


def test_each_site_gets_its_own_model_and_frames_match_by_name(fitted):
    far = frame(FAR)[["v", "w", "u"]]
    adapted = fitted.score(far, NAMES[FAR_Y], site=2)
    # Columns in the wrong order would give about chance, which is one in six.
    assert adapted > 0.85
    assert (fitted.predict_proba(far, site=2) != fitted.predict_proba(far, site="source")).any()
    assert list(fitted.classes_) == sorted(NAMES) and list(fitted.feature_names_in_) == list("uvw")
    np.testing.assert_allclose(fitted.predict_proba(far, site="2").sum(axis=1), 1)


@pytest.mark.parametrize(("site", "cause"), [(None, "several sites"), ("x", "no site 'x'")])
def test_an_unclear_site_is_refused(fitted, site, cause):
    with pytest.raises(UserError, match=f"{cause}.*'source', 'near', 2"):
        fitted.predict(frame(X), site=site)


def test_it_pickles_and_clones(fitted):
    copy, inputs = pickle.loads(pickle.dumps(fitted)).set_params(site="near"), frame(NEAR)
    np.testing.assert_array_equal(copy.predict_proba(inputs), fitted.predict_proba(inputs, "near"))
    assert clone(fitted).get_params() == fitted.get_params()
    with pytest.raises(NotFittedError):
        clone(fitted).predict(inputs)


def test_it_needs_no_targets_and_leaves_no_files(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    monkeypatch.setattr(tempfile, "tempdir", str(tmp_path))
    model = SiteAdapter(overrides=SMALL).fit(sparse.coo_matrix(X), Y.astype(np.int8) - 1)
    assert model.predict(X).dtype == np.int8 and model.score(X, Y - 1) > 0.95
    assert not list(tmp_path.iterdir())


def test_sample_domain_routes_each_row_and_hides_target_labels():
    inputs, domains = np.concatenate([FAR, X]), np.repeat([-2, 1], len(X))
    pipeline = make_pipeline(StandardScaler(), SiteAdapter(overrides=SMALL))
    with sklearn.config_context(enable_metadata_routing=True):
        pipeline.fit(inputs, np.concatenate([np.full(len(FAR), -1), Y]), sample_domain=domains)
        assert pipeline.score(inputs, np.concatenate([FAR_Y, Y]), sample_domain=domains) > 0.95
    assert list(pipeline.classes_) == list(range(6))
    assert pipeline.score(FAR, FAR_Y) > 0.9  # the only target


def double():
    return FunctionTransformer(lambda inputs: 2 * inputs)


def test_targets_pass_through_the_earlier_steps_once(handed, caplog):
    make_pipeline(double(), SiteAdapter()).fit(X, Y, siteadapter__targets={"t": FAR})
    inner = make_pipeline(FunctionTransformer(np.exp), "passthrough", SiteAdapter())
    make_pipeline(double(), inner).fit(X, Y, pipeline__siteadapter__targets={"t": FAR})
    make_pipeline(SiteAdapter()).fit(X, Y, siteadapter__targets={"t": FAR})
    with sklearn.config_context(enable_metadata_routing=True):
        make_pipeline(double(), SiteAdapter()).fit(X, Y, targets={"t": FAR})
        steps = [("double", double()), ("adapt", SiteAdapter())]
        assert "transform_input" in caplog.text
        caplog.clear()
        Pipeline(steps, transform_input=["targets"]).fit(X, Y, targets=FAR)
        assert not caplog.text
    expected = [2 * FAR, np.exp(2 * FAR), FAR, 2 * FAR, 2 * FAR]
    np.testing.assert_array_equal([[*call[1].values()][1].inputs for call in handed], expected)


@pytest.mark.parametrize(
    "labels", [Y > 2, Y * 2.0, NAMES[Y].astype(str), pd.array(Y, "Int64"), pd.Categorical(NAMES[Y])]
)
def test_classes_keep_their_type(labels, handed):
    classes = SiteAdapter().fit(X, labels).classes_
    restored, given = classes[handed[0][1]["source"].labels].tolist(), np.asarray(labels).tolist()
    assert restored == given and type(restored[0]) is type(given[0])


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        ({"y": Y + 0.5}, "continuous"),
        ({"y": pd.array([None, *NAMES[Y[1:]]], "string")}, "no label for 1 samples"),
        ({"y": Y[1:]}, "600 samples, but y has 599"),
        ({"targets": {"source": FAR}}, "a name of its own"),
        ({"targets": {"t": (FAR, FAR_Y)}}, "its samples alone"),
        ({"targets": {"t": FAR[:, :2]}}, "has 2 features"),
        ({"sample_domain": NAMES[Y]}, "a whole number for each"),
        ({"sample_domain": -Y - 1}, "negative throughout"),
        ({"sample_domain": Y, "targets": {"t": FAR}}, "Give one of them"),
    ],
)
def test_a_mistake_is_a_user_error_and_a_value_error(changes, message):
    with pytest.raises(UserError, match=message) as caught:
        SiteAdapter().fit(**{"X": X, "y": Y} | changes)
    assert isinstance(caught.value, ValueError)
