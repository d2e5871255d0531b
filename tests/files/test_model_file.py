import dataclasses
import re

import jax
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

import tiemb_jax as tj
from tests.scenes import line_model
from tiemb_jax._files.model_file import parse_change
from tiemb_jax._files.model_keys import _SECTIONS, _all_keys

SMALL = """
[signal]
amplitude = 5   # 5 µW
width = 1.5
[noise]
sigma = 2
[motion]
intensity = 0.1
[birth]
rate = 0.5
"""
COMPONENT = "[[birth.components]]\nprobability = 0.1\nmean = [0, 0, 0, 0]\nvariance = [1, 1, 1, 1]"
FIXED = SMALL.replace("[birth]\nrate = 0.5", COMPONENT)
LINEAR = {"model": "linear", "names": ["x", "y"], "transition": np.eye(2), "noise": np.eye(2)}


@pytest.fixture(scope="module")
def path(tmp_path_factory):
    return tmp_path_factory.mktemp("models") / "model.toml"


def load(path, text, changes=None, encoding="utf-8"):
    path.write_bytes(text.encode(encoding))
    return tj.load_model(path, changes)


def described(part):
    """Every class and value in a model, in a form that `==` compares."""
    if dataclasses.is_dataclass(part):
        return type(part), {name: described(value) for name, value in vars(part).items()}
    if isinstance(part, tuple | list | np.ndarray):
        return [described(entry) for entry in part]
    return part


def assert_round_trip(path, model):
    tj.save_model(model, path)
    assert described(tj.load_model(path)) == described(model)


def test_a_file_gives_its_values_and_the_defaults(path):
    expected = tj.Model(
        signal=tj.GaussianSpot(amplitude=5, width=1.5),
        noise=tj.GaussianNoise(sigma=2),
        motion=tj.ConstantVelocity(intensity=0.1),
        birth=tj.DataBirth(rate=0.5),
    )
    model = load(path, SMALL)
    assert described(model) == described(expected)
    assert all(np.asarray(leaf).dtype.kind == "f" for leaf in jax.tree.leaves(model))


@pytest.mark.parametrize("name", ["crossing/model", "crossing/informative", "rssi/model"])
def test_the_model_files_of_the_cases_survive_saving(path, cases, name):
    assert_round_trip(path, tj.load_model(cases / f"{name}.toml"))


@pytest.mark.parametrize(
    "parts",
    [
        {"signal": tj.SignalStrength(amplitude=3, offset=1, amplitude_spread=0.5, polarity="dark")},
        {"noise": tj.GaussianNoise(sigma=np.linspace(1, 2, 16), mismatch=0.1)},
        {"noise": tj.RiceNoise(sigma=1)},
        {"noise": tj.RayleighNoise()},
        {"noise": tj.PoissonNoise(read_noise=1, gain=2, subtracted=True)},
        {"noise": tj.KNoise(sigma=1, shape=2)},
        {
            "motion": tj.Brownian(intensity=1, dimensions=1, region=[[0, 9]]),
            "birth": tj.DataBirth(rate=1),
        },
        {"motion": tj.LinearMotion(transition=np.eye(2), noise=np.eye(2), names=("x", "bias"))},
        {"filter": tj.Filter(method="lmb-gom", particles=50, capacity=4, report_threshold=0.7)},
        {"background": tj.Background(method="constant", level=-3), "score": tj.Metric(order=1)},
    ],
)
def test_every_kind_of_part_survives_saving(path, parts):
    assert_round_trip(path, dataclasses.replace(line_model(), **parts))


@given(st.floats(1e-30, 1e30), st.floats(-1e30, 1e30))
def test_numbers_survive_saving_to_the_last_digit(path, positive, signed):
    changes = {"signal.width": positive, "birth.components.1.mean": [signed, positive]}
    assert_round_trip(path, tj.changed(line_model(), changes))


@pytest.mark.parametrize("encoding", ["utf-8-sig", "utf-16", "cp1252"])
def test_a_file_reads_the_same_however_windows_saved_it(path, encoding):
    text = SMALL.replace("\n", "\r\n").replace("[signal]\r\nam", "[Signal]\r\nAm")
    assert described(load(path, text, None, encoding)) == described(load(path, SMALL))


def test_changes_apply_to_a_copy_and_one_kind_of_birth_replaces_the_other(path):
    model = load(path, FIXED)
    changes = {"birth.rate": 0.5, "noise.model": "Rice"}
    expected = load(path, SMALL.replace("sigma", 'model = "rice"\nsigma'))
    assert described(tj.changed(model, changes)) == described(expected)
    assert described(load(path, FIXED, changes)) == described(expected)
    assert described(model) == described(load(path, FIXED))


@pytest.mark.parametrize(
    ("text", "value"),
    [
        ("3", 3),
        (" .5", 0.5),
        ("1e-6", 1e-6),
        ("[1, 2]", [1, 2]),
        ("t-imb", "t-imb"),
        ("true", True),
    ],
)
def test_a_value_on_the_command_line_needs_no_quotes(text, value):
    assert parse_change(f"a.b ={text}") == ("a.b", value)


@pytest.mark.parametrize(
    ("text", "message"),
    [
        (SMALL + "[filter", "is not valid TOML"),
        ("format = 2" + SMALL, "Upgrade"),
        ("", "Set birth.rate"),
        (SMALL + "[filtre]", "Did you mean 'filter'?"),
        ("sigma = 1" + SMALL, "Did you mean 'noise.sigma'?"),
        ("filter = 1" + SMALL, "headed [filter]"),
        (SMALL + "Rate = 1", "given twice"),
        (SMALL + "[grid]\n[sensors]", "not both"),
        (SMALL + COMPONENT, "birth.rate or [[birth.components]], not both"),
        (SMALL.replace("width = 1.5", ""), "signal.width is missing"),
        (SMALL.replace("amplitude", "amplitdue"), "Did you mean 'amplitude'?"),
        (SMALL + "lscan = 3", "Did you mean 'filter.lscan'?"),
        (FIXED.replace("[[birth.components]]", "[birth.components]"), "in two brackets"),
        (FIXED.replace("variance", "varience"), "Did you mean 'variance'?"),
        (FIXED.replace("0.1\nmean", "1\nmean"), "probability must be above 0 and below 1"),
        (FIXED.replace("[0, 0, 0, 0]", "[0, 0]"), "the state is x, vx, y, vy"),
        (FIXED.replace("[1, 1, 1, 1]", "[1, 1, 0, 1]"), "variance must be positive"),
        (SMALL.replace("rate = 0.5", "components = []"), "is empty"),
        (SMALL + "\0", "not a text file"),
    ],
)
def test_a_bad_file_is_refused_by_name(path, text, message):
    with pytest.raises(tj.InputError, match=f"model.toml.*{re.escape(message)}"):
        load(path, text)


def motion(**keys):
    """Changes that make the motion a user's own, apart from the given keys."""
    return {f"motion.{key}": value for key, value in (LINEAR | keys).items()}


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        ({"signal": 1}, "Name a section and a key"),
        ({"birth.components.0.mean": 1}, "there are 0 components"),
        ({"noise.model": "rician"}, "Did you mean 'rice'?"),
        ({"filter.update": 3}, "Use one of: iplf, ukf"),
        ({"signal.offset": 1}, 'no meaning with shape = "gaussian"'),
        ({"motion.survival_factor": 1}, "set it in Python"),
        ({"signal.amplitude": "five"}, "must be a number"),
        ({"signal.amplitude": True}, "must be a number"),
        ({"signal.amplitude": float("nan")}, "must be above 0"),
        ({"signal.width": [1, 2, 3]}, "one for each axis"),
        ({"signal.polarity": "dark", "noise.model": "rice"}, "needs noise.model"),
        ({"motion.survival": 1.1}, "from 0 to 1"),
        ({"motion.region": [[0, 1], [2]]}, "different lengths"),
        ({"motion.region": [[0, 1]]}, "for each axis"),
        ({"motion.region": [[0, 1], [1, 0]]}, "low < high"),
        ({"motion.dimensions": 3, "grid.cells": [4, 4]}, "the motion has 3"),
        ({"filter.lscan": 2.5}, "a whole number"),
        ({"grid.cells": [4.5, 4]}, "whole numbers"),
        ({"grid.spacing": [1, 0]}, "cannot be 0"),
        ({"grid.first_centre": [1]}, "1 coordinates but the motion has 2"),
        ({"birth.variance": [1, 1]}, "needs 4"),
        ({"background.method": "constant"}, "needs background.level"),
        ({"sensors.positions": [[0, 0]], "background.method": "auto"}, "needs a grid"),
        (motion(names="xy"), "tuple of words"),
        (motion(names=["x", "track"]), "must differ"),
        (motion(names=["y", "z"]), "call the positions"),
        (motion(transition=np.eye(3)), "one row for each name"),
        (motion(noise=[[1, 0.5], [0, 1]]), "symmetric"),
        (
            motion(names=["x", "y", "b"], transition=np.eye(3), noise=np.eye(3)),
            "Set birth.variance",
        ),
    ],
)
def test_a_bad_value_is_refused_with_its_remedy(path, changes, message):
    text = SMALL.replace("intensity = 0.1", "") if "motion.names" in changes else SMALL
    with pytest.raises(tj.InputError, match=re.escape(message)):
        load(path, text, changes)


@pytest.mark.parametrize(
    "parts",
    [
        {"signal": tj.CustomSignal(mean=lambda *_: 0)},
        {"motion": dataclasses.replace(line_model().motion, survival_factor=lambda _: 1)},
    ],
)
def test_code_is_not_saved_and_the_old_file_is_kept(path, parts):
    path.write_text("before")
    with pytest.raises(tj.InputError, match="which is code"):
        tj.save_model(dataclasses.replace(line_model(), **parts), path)
    assert path.read_text() == "before"


def test_each_kind_of_motion_has_a_structure_of_its_own():
    """Otherwise `jit` may run the code that it compiled for the other."""
    kinds = (tj.Brownian, tj.ConstantVelocity)
    first, second = (jax.tree.structure(kind(intensity=1.0)) for kind in kinds)
    assert first != second


def test_sensors_may_be_listed_in_a_table_beside_the_file(tmp_path):
    (tmp_path / "masts.csv").write_text("Name;X;Y\na;0,5;1\nb;2;3,25\n", encoding="utf-16")
    (tmp_path / "model.toml").write_text(SMALL + '[sensors]\npositions = "masts.csv"')
    assert tj.load_model(tmp_path / "model.toml").geometry.positions.tolist() == [
        [0.5, 1],
        [2, 3.25],
    ]


def test_the_manual_lists_every_key_and_no_other(cases):
    page = (cases.parents[1] / "docs" / "model-file.md").read_text(encoding="utf-8")
    listed = set(re.findall(r"`([a-z]+\.[a-z_]+)`", page)) | {"birth.components"}
    assert listed == {f"{name}.{key}" for name in _SECTIONS for key in _all_keys(name)}
