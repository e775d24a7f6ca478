"""A user's own files: the examples of docs/extending.md, faulty ones, and edited ones."""

import doctest
import importlib
import json
import re
from pathlib import Path

import numpy as np
import pytest

import fruda_jax
from fruda_jax import UserError, ask, extend, main, report, sweep
from fruda_jax.protocol import source
from tests.helpers import (
    ROOT,
    SMALL,
    cloud,
    command,
    domain,
    flags,
    results,
    run,
    weights,
    write_tables,
)

pytestmark = pytest.mark.slow

EXAMPLES = dict(
    re.findall(r"```python\n# (\w+\.py)\n(.*?)```", (ROOT / "docs/extending.md").read_text(), re.S)
)
PAIR = {"a": domain(0), "b": domain(0.7)}
CHAIN = {"a": domain(0), "b": domain(0.4), "c": domain(0.8)}
ENCODER = "import flax.linen as nn, jax.numpy as jnp\nclass Net(nn.Module):\n  @nn.compact\n  def __call__(self, x):\n    "  # noqa: E501
IMPORTS = "import jax, jax.numpy as jnp, numpy as np, optax\nfrom fruda_jax.extend import *\n"


@pytest.fixture(autouse=True)
def examples(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    for name, text in EXAMPLES.items():
        Path(name).write_text(text)


def write_floats(drifts):
    for name, drift in drifts.items():
        np.column_stack(cloud(drift)).astype(np.float32).tofile(f"{name}.f32")


def test_the_examples_are_short_and_all_tested_here():
    names = {"entropy", "lsgan", "rule", "adamw", "reader", "mine"}
    assert {Path(name).stem for name in EXAMPLES} == names
    assert max(len(text.splitlines()) for text in EXAMPLES.values()) < 20


@pytest.mark.parametrize("name", sorted(set(extend.__all__) - {"Profile"}))
def test_a_docstrings_example_runs(name):
    module = importlib.import_module(getattr(extend, name).__module__)
    (test,) = [t for t in doctest.DocTestFinder().find(module) if t.name.endswith(f".{name}")]
    failed, tried = doctest.DocTestRunner().run(test)
    assert tried and not failed


def test_a_loss_adapts_alone():
    found = run("w", PAIR, adapt__method="entropy.py")
    assert found["mean_accuracy"] > 97 > 90 > found["mean_accuracy_unadapted"]
    assert {entry["kind"] for entry in found["ledger"]} == {"request", "model"}


def test_a_harmful_loss_is_reported_as_it_is_with_no_fallback():
    Path("bad.py").write_text(IMPORTS + "METHOD = Method(lambda b: -b.logits[:, 0].mean())")
    (target,) = run("w", PAIR, adapt__method="bad.py")["targets"]
    assert target["accuracy"] < 30 and not target["kept_unadapted"]


def test_an_objective_sees_the_predictions():
    found = run("w", PAIR, adapt__objective="lsgan.py", sync__codec="float32")
    size = (32 + 6) * 16 + 16 + 16 * 16 + 16 + 16 + 1
    assert found["traffic_bytes"]["sync"] == 2 * (256 // 8) * 4 * size
    assert found["mean_accuracy"] > 95


def test_a_rule_decides():
    Path("first.py").write_text("def score(candidates): return candidates.arrival")
    every = {"selection__shortlist": 0, "trust__enabled": False}  # or the source may be too far
    hops = [
        run(name, CHAIN, selection__method=f"{name}.py", revisit=False, **every)["targets"][1][
            "hops"
        ][0]
        for name in ("rule", "first")
    ]
    assert [hop["collaborator"] for hop in hops] == ["b", "a"]
    for row in hops[0]["scores"]:
        assert row["score"] == pytest.approx(row["distance"] + row["error"], rel=1e-5)


def test_an_optimiser_takes_the_place_of_ours():
    Path("still.py").write_text(IMPORTS + "def optimiser(rate): return optax.set_to_zero()")
    trained = run("w", PAIR, source__optimiser="adamw.py", adapt__optimiser="adamw.py")
    still = run("v", PAIR, source__optimiser="adamw.py", adapt__optimiser="still.py")
    assert trained["mean_accuracy"] > 95
    assert still["mean_accuracy"] == still["mean_accuracy_unadapted"] < 90


def test_sgd_takes_its_momentum():
    for momentum in 0.0, 0.9:
        run(str(momentum), PAIR, adapt__optimiser="sgd", adapt__momentum=momentum)
    run("plain", PAIR, adapt__optimiser="sgd", adapt__momentum=0.9, adapt__plain_sgd=True)
    assert weights(Path("0.9")) != weights(Path("0.0")) == weights(Path("plain"))


def test_a_reader_serves_a_run_and_is_named_again_to_ask(capsys):
    write_floats({"a": 0, "b": 0.4})
    main.main(flags(".", "w", "a,b", data__reader="reader.py", adapt__moves="auto"))
    assert results(Path("w"))["mean_accuracy"] > 95
    asking = ["--workdir=w", "--domain=b", "--count=3"]
    with pytest.raises(UserError, match=r"never runs code.*--reader"):
        ask.main(asking)
    capsys.readouterr()
    ask.main([*asking, "--reader=reader.py"])
    assert len(capsys.readouterr().out.splitlines()) == 4


def test_a_reader_serves_packets_and_stays_at_its_site():
    write_floats({"a": 0, "b": 0.4})
    own = {"data.reader": "reader.py"}
    fruda_jax.share_model("a", "a.json", data=".", site="a", overrides=own)
    fruda_jax.share_model("a", "again.json", overrides=own)
    assert "reader" not in Path("a.json").read_text()
    assert fruda_jax.adapt_model("b", "a.json", data=".", site="b", overrides=own)["mean_accuracy"]


@pytest.mark.parametrize(
    "body",
    [
        "w, b = self.param('two', lambda _: (jnp.eye(3, 8), jnp.zeros(8)))\n    return x @ w + b",
        "ws = self.param('list', lambda key: [jnp.eye(3, 8), {'b': (jnp.zeros(8),)}])\n"
        "    return x @ ws[0] + ws[1]['b'][0]",
    ],
)
def test_a_parameter_may_be_any_pytree(body):
    Path("net.py").write_text(ENCODER + body)
    found = run("w", {"a": domain(0), "b": domain(0.4)}, model__encoder="net.py:Net")
    inputs, labels = cloud(0.4, seed=1)
    predicted = np.array(fruda_jax.load_model("w", "b", encoder="net.py:Net").predict(inputs), int)
    assert 100 * np.mean(predicted == labels) == pytest.approx(found["mean_accuracy"])
    assert found["mean_accuracy"] > 90


HALVES = "lambda s, k, x: s(x).mean(), lambda s, k, x: -s(x).mean()"
FAULTS = [
    *((field, None, "not a Python file") for field in ("adapt.method", "data.reader")),
    ("adapt.method", "METHOD = ", "SyntaxError"),
    ("adapt.method", "import no_such_module", "ModuleNotFoundError"),
    ("adapt.method", "import sys; sys.exit(0)", "SystemExit"),
    ("adapt.method", "METHOD = lambda batch: 0", "must define METHOD"),
    ("adapt.method", "METHOD = Method(lambda b: b.logits)", "must return a scalar"),
    ("adapt.method", "METHOD = Method(lambda b: b.labels.sum())", "AttributeError"),
    ("adapt.method", "METHOD = Method(lambda b: jnp.log(-b.features).sum())", "NaN"),
    ("adapt.method", "METHOD = Method(lambda b: jnp.sqrt(0 * b.logits).sum())", "gradient"),
    ("adapt.method", "METHOD = Method(lambda b: b.logits.sum(), 'all of it')", "trains is"),
    (
        "adapt.method",
        "METHOD = Method(lambda b: b.logits.sum(), pseudo_labels=lambda f, p: p.argmax(1))",
        "pseudo_labels must return",
    ),
    ("adapt.objective", f"OBJECTIVE = Objective({HALVES}, lambda s: s)", "must return a scalar"),
    (
        "adapt.objective",
        f"OBJECTIVE = Objective({HALVES}, jnp.mean, conditioning=lambda f, p: p[0])",
        "conditioning must return",
    ),
    ("selection.method", "scores = 1", "must define score"),
    ("selection.method", "def score(c): return c.distance.min()", "a finite score for each"),
    ("selection.method", "def score(c): return c.error / c.arrival", "a finite score for each"),
    ("source.optimiser", "def optimiser(rate): return rate", "bad.py"),
    ("adapt.optimiser", "def optimiser(rate): return optax.scale(jnp.nan)", "NaN"),
    ("data.reader", "def read(root, domain): pass", "returned None"),
    ("data.reader", "def read(root, domain): return open('absent')", "FileNotFoundError"),
    ("data.reader", "def read(root, domain): return ArrayData(np.eye(9), [0, 1])", "labels"),
    ("data.reader", "def read(root, domain): return 7", "no samples"),
]


@pytest.mark.parametrize(("field", "text", "message"), FAULTS)
def test_a_faulty_file_is_named_before_anything_trains(field, text, message, monkeypatch):
    monkeypatch.setattr(source, "train", lambda *_: pytest.fail("the source was trained"))
    if text:
        Path("bad.py").write_text(IMPORTS + text)
    root = write_tables(Path("data"), {"a": 0, "b": 0.4})
    with pytest.raises(UserError, match=message) as caught:
        main.main(flags(root, "w", "a,b", **{field: "bad.py"}))
    assert "bad.py" in str(caught.value)


@pytest.mark.parametrize(
    ("body", "message"), [("return x[..., None]", "must map a batch"), ("return x / 0", "NaN")]
)
def test_a_faulty_encoder_is_named_too(body, message):
    Path("net.py").write_text(ENCODER + body)
    with pytest.raises(UserError, match=f"net.py:Net.*{message}"):
        run("w", PAIR, model__encoder="net.py:Net")
    assert not weights(Path("w"))


def test_a_loss_that_diverges_later_gets_status_2_and_keeps_the_source():
    Path("bad.py").write_text(IMPORTS + "METHOD = Method(lambda b: jnp.log(9 - b.logits.max()))")
    root = write_tables(Path("data"), {"a": 0, "b": 0.4})
    assert "bad.py" in command(*flags(root, "w", "a,b", adapt__method="bad.py"), status=2)
    assert "nodes/a/0" in weights(Path("w"))


def sweep_of(fields):
    fields = SMALL | {"data.root": "data", "domains": "a,b", "adapt.steps": 32} | fields
    Path("grid.py").write_text(
        "from fruda_jax.sweeps.plan import Ablation, Column\n"
        f"get_config = lambda: Ablation('', {{'r': {{}}}}, {{'c': Column('folders', {fields})}})"
    )
    sweep.main(["--config=grid.py", "--workdir=out", "--seeds=0"])
    return json.loads(Path("out/grid.sweep.json").read_text())["cells"][0]["mean"]


def test_a_sweep_follows_an_edited_encoder_and_finds_the_old_run_again():
    write_tables(Path("data"), {"a": 0, "b": 0.4})
    fields, found = {"model.encoder": "mine.py:Mine"}, []
    for factor in "", "0 * ", "":
        Path("mine.py").write_text(EXAMPLES["mine.py"].replace("return ", f"return {factor}"))
        found.append(sweep_of(fields))
    assert found[0] == found[2] > 90 and found[1] < 30
    assert len(list(Path("out/runs").iterdir())) == 2
    assert sweep_of(fields | {"adapt.batch": 16}) > 90  # from the source of the present content


def test_an_edited_loss_runs_again_from_the_same_source(monkeypatch):
    write_tables(Path("data"), {"a": 0, "b": 0.4})
    monkeypatch.syspath_prepend(Path.cwd())
    Path("loss.py").write_text(
        IMPORTS
        + "import my_weights\nMETHOD = Method(lambda b: my_weights.W * b.logits[:, 0].sum())"
    )
    found = []
    for weight in "0", "-1.0":  # in a module that the file imports
        Path("my_weights.py").write_text(f"W = {weight}")
        found.append(sweep_of({"adapt.method": "loss.py", "adapt.encoder_rate": 0.2}))
    assert found[0] > 90 and found[1] < 30
    assert len([path for path in Path("out/sources").iterdir() if path.is_dir()]) == 1


def test_a_sweep_leaves_out_a_run_whose_data_has_changed(caplog):
    write_tables(Path("data"), {"a": 0, "b": 0.4})
    sweep_of({"adapt.moves": "auto"})
    np.savez("data/b/table.npz", **dict(zip(("features", "labels"), cloud(0.9), strict=True)))
    with pytest.raises(UserError, match="1 of the runs failed"):
        sweep_of({"adapt.moves": "auto"})
    assert "domain 'b' has changed" in caplog.text and "not run" in Path("out/grid.md").read_text()


def test_after_an_edit_a_named_workdir_is_refused_and_a_default_one_moves():
    root = write_tables(Path("data"), {"a": 0, "b": 0.4})
    named = flags(root, "w", "a,b", adapt__method="entropy.py", adapt__steps=32)
    unnamed = [flag for flag in named if not flag.startswith("--workdir")]
    main.main(named), main.main(unnamed)
    before = weights(Path("w"))
    Path("entropy.py").write_text(EXAMPLES["entropy.py"].replace("1e-8", "1e-6"))
    with pytest.raises(UserError, match=r"entropy\.py, or a module that it imports, has changed"):
        main.main(named)
    main.main(unnamed), main.main(unnamed)
    assert weights(Path("w")) == before and len(list(Path("workdirs").iterdir())) == 2


def test_no_workdir_or_packet_runs_the_files_that_it_names():
    named = {
        "adapt__method": "entropy.py",
        "selection__method": "rule.py",
        "source__optimiser": "adamw.py",
        "adapt__optimiser": "adamw.py",
    }
    run("w", PAIR, **named)
    for file in named.values():
        Path(file).write_text("open('ran', 'w')")
    model = fruda_jax.load_model("w", "b")
    labels = cloud(0.7)[1]
    model.teach({row: labels[row] for row in model.ask(6, data=PAIR)}, data=PAIR)
    model.export("export")
    report.main(["--workdir=w"])
    fruda_jax.share_model("w", "a.json", site="a", data=PAIR)
    assert fruda_jax.adapt_model("v", "a.json", data=domain(0.4))["mean_accuracy"] > 90
    with pytest.raises(UserError, match="another config"):
        run("w", PAIR)
    packet = json.loads(Path("a.json").read_text())
    for field, file in (named | {"data__reader": "rule.py"}).items():
        config = packet["config"] | {field.replace("__", "."): file}
        Path("forged.json").write_text(json.dumps(packet | {"config": config}))
        with pytest.raises(UserError, match="malformed"):
            fruda_jax.adapt_model("u", "forged.json", data=domain(0.4))
    assert not Path("ran").exists()
