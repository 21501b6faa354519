import io
import json
import os
import pickle
import runpy
import tracemalloc
import zipfile
from pathlib import Path

import numpy as np
import pytest

import momentctl as mc
from momentctl.loading import load
from tests.scripts import run

SAVED = Path(__file__).parents[1] / "saved"
MAKE = runpy.run_path(str(SAVED / "make.py"))
KINDS, values = MAKE["KINDS"], MAKE["values"]

pytestmark = pytest.mark.usefixtures("no_compiler")


@pytest.fixture
def path(tmp_path):
    return tmp_path / "file.npz"


def entries(path):
    with np.load(path, allow_pickle=False) as file:
        return dict(file)


def rewritten(kind, path, changes):
    """Write a kept file again with NumPy alone. A change is a new value, a function of the old one, or None."""
    arrays = entries(SAVED / f"{kind}.npz")
    arrays |= {name: change(arrays[name]) if callable(change) else change for name, change in changes.items()}
    np.savez(path, **{name: value for name, value in arrays.items() if value is not None})
    return path


@pytest.mark.parametrize("kind", KINDS)
def test_a_kept_file_gives_the_values_that_it_gave_when_it_was_written(kind):
    found = values(load(SAVED / f"{kind}.npz"))
    for name, expected in json.loads((SAVED / f"{kind}.json").read_text()).items():
        assert found[name] == pytest.approx(np.array(expected), rel=1e-7, abs=1e-8), name


@pytest.mark.parametrize("kind", MAKE["LATER_KINDS"])
def test_a_kept_controller_goes_on_and_kept_laws_have_their_values(kind):
    found = MAKE["later_values"](load(SAVED / f"{kind}.npz"))
    for name, expected in json.loads((SAVED / f"{kind}.json").read_text()).items():
        assert found[name] == pytest.approx(np.array(expected), rel=1e-3, abs=1e-4), name


@pytest.mark.parametrize("kind", KINDS)
def test_what_is_loaded_is_what_was_saved(kind, path):
    # A search among walls takes seconds, and the kept plan has been compared with the one that it was saved from.
    original = load(SAVED / f"{kind}.npz") if kind == "walled_plan" else KINDS[kind]()
    original.save(path)
    assert entries(path)["momentctl_format"] == entries(SAVED / f"{kind}.npz")["momentctl_format"]
    loaded, first = pickle.loads(pickle.dumps(load(path))), path.read_bytes()
    assert (type(loaded), repr(loaded)) == (type(original), repr(original))
    np.testing.assert_equal(getattr(loaded, "report", None), getattr(original, "report", None))
    assert repr(getattr(loaded, "swarm", None)) == repr(getattr(original, "swarm", None))
    expected = values(original)
    assert all(np.array_equal(value, expected[name]) for name, value in values(loaded).items())
    loaded.save(path)
    assert path.read_bytes() == first


@pytest.mark.parametrize("version", MAKE["FORMATS"])
def test_the_kept_files_have_their_format(version):
    assert {int(entries(SAVED / f"{b.__name__}.npz")["momentctl_format"]) for b in MAKE["FORMATS"][version]} == {
        version
    }


RING = mc.Box(0, 1, periodic=True)


@pytest.mark.parametrize(
    ("domain", "arguments"),
    [
        (mc.Box(0, 1), {"walls": [mc.Box(0.5, 0.6)]}),
        (mc.Box(0, 1), {"closed": True}),
        (mc.Box(0, 1), {"traits": mc.Box(0, 1)}),
        (mc.Box(0, 1), {"velocity": mc.Box(0, 1)}),
        (mc.Box(0, 1), {"drift": lambda x: x * mc.Time()}),
        (mc.Box(0, 1), {"leaders": mc.Leaders(1, lambda y, u: u * mc.Time(), states=1, inputs=1)}),
        (RING, {}),
    ],
    ids=["walls", "closed", "traits", "velocity", "time", "leaders", "polynomials on a ring"],
)
def test_each_new_feature_makes_a_reader_of_format_1_ask_for_an_upgrade(domain, arguments, path, monkeypatch):
    swarm = mc.Swarm(domain, **arguments)
    mc.reduce(swarm, mc.Legendre(swarm.states, 1), mc.Quadrature()).save(path)
    assert repr(load(path).swarm) == repr(swarm)
    monkeypatch.setattr("momentctl.storage.container.FORMAT", 1)
    with pytest.raises(mc.InputError, match=r"newer format 2.*Upgrade"):
        load(path)


def test_a_loaded_model_keeps_its_parameters_with_their_bounds_and_what_is_fixed():
    loaded = load(SAVED / "varied.npz")
    assert loaded.swarm.parameters["wind"].tolist() == [[0.4, 0.3]]
    assert loaded.swarm.input_bounds[:, -1].tolist() == [-1, 2]
    changes = {"wind": [[1, 2]], "friction": [3, 1, -1]}
    expected = values(KINDS["varied"]().replace(parameters=changes))
    for name, value in values(loaded.replace(parameters=changes)).items():
        assert value == pytest.approx(expected[name])
    for changes, message in (({"wind": -1}, "within its bounds"), ({"reach": 1}, "fitted for one value")):
        with pytest.raises(mc.InputError, match=message):
            loaded.replace(parameters=changes)


def test_numpy_alone_reads_the_matrices_in_the_users_kernels(path):
    box = mc.Box(-1, 3)
    swarm = mc.Swarm(box, drift=lambda x: -2 * x, interaction=lambda x, y: y, input_matrix=[[1]])
    mc.reduce(swarm, mc.Monomials(box, 2)).save(path)
    file = entries(path)
    assert (file["momentctl_format"], file["kind"]) == (1, "model")
    assert file["A"] == pytest.approx(np.diag([0, -2, -4]), abs=1e-10)
    assert file["B"][2] == pytest.approx(np.diag([0, 2, 0]), abs=1e-10)
    assert file["Lambda"][:, 0] == pytest.approx(np.diag([1, 2], -1), abs=1e-10)
    assert not file["Gamma"].any()


def test_a_model_drives_mpc_in_a_process_that_never_saw_its_laws(path):
    model = KINDS["quadrature"]()
    model.save(path)
    step = (
        "mc.MPC(model, [mc.Track(mc.Centroid(), [0.3, 0])], horizon=3, dt=0.1)"
        ".step(0, agents=[[0, 0], [0.2, 0.1]], leaders=[[1, 1], [-1, 1], [-1, -1], [1, -1]]).input.tolist()"
    )
    script = path.with_name("step.py")
    script.write_text(f"import momentctl as mc; model = mc.load({str(path)!r}); print({step})")
    printed = run(path.parent, script)
    assert json.loads(printed) == pytest.approx(eval(step))


def test_a_file_from_a_release_with_other_orthonormal_kernels_gives_the_same_model(path):
    class Coarse(mc.Kernels):
        grid = (np.linspace(-2, 2, 9)[:, None], np.full(9, 1 / 9))

    swarm = KINDS["gaussians"]().swarm.replace(input_matrix=[[1]], leader_field=lambda x, ys: np.sin(ys[0] - x))
    model = mc.reduce(swarm, Coarse(swarm.domain, lambda x: [1, x[0], np.cos(x[0])]))
    model.save(path)
    loaded = load(path)
    assert not np.allclose(loaded.kernels.coordinates, model.kernels.coordinates)
    assert values(loaded)["moments"] == pytest.approx(values(model)["moments"], abs=1e-8)


def test_a_write_goes_exactly_to_its_path_and_a_failed_one_leaves_the_old_file(tmp_path, monkeypatch):
    model, path = load(SAVED / "own.npz"), tmp_path / "model.v1"
    model.save(path)
    before = path.read_bytes()

    def fail(*arguments, **keywords):
        raise OSError("the disk is full")

    monkeypatch.setattr(np.lib.format, "write_array", fail)
    with pytest.raises(OSError, match="disk is full"):
        model.save(path)
    assert (os.listdir(tmp_path), path.read_bytes()) == (["model.v1"], before)


def test_missing_foreign_and_truncated_files_are_refused(path):
    with pytest.raises(mc.InputError, match="must name a file"):
        load(path)
    path.write_text("time,id,x\n")
    with pytest.raises(mc.InputError, match=r"not an \.npz"):
        load(path)
    np.savez(path, A=np.eye(2))
    with pytest.raises(mc.InputError, match="not saved by momentctl"):
        load(path)
    whole = (SAVED / "legendre.npz").read_bytes()
    for length in (10, len(whole) // 2, len(whole) - 1):
        path.write_bytes(whole[:length])
        with pytest.raises(mc.InputError, match="truncated"):
            load(path)


LAW = "swarm/interaction/"


@pytest.mark.parametrize(
    ("kind", "changes", "message"),
    [
        ("legendre", {"momentctl_format": 4}, "newer format 4"),
        ("legendre", {"kind": "picture"}, "must be one of"),
        ("legendre", {"kernels/type": "numpy.load"}, "must be one of"),
        ("legendre", {"kernels/degree": 3}, "shape"),
        ("legendre", {"kernels/degree": 900}, "at most 1000"),
        ("legendre", {"kernels/domain/upper": [3.0, 2.0]}, "the swarm's domain"),
        ("legendre", {"A": lambda a: a + 1e-3}, "one was changed"),
        ("legendre", {"A": np.array([{}], dtype=object)}, "got object"),
        ("legendre", {"orthonormal/leaders": None}, "must be present"),
        ("legendre", {"orthonormal/drift": lambda a: a * np.nan}, "must be finite"),
        ("legendre", {"swarm/leaders/count": 10**12}, "must be from 1"),
        ("quadrature", {"nodes": 10**6}, "must be from 1"),
        ("quadrature", {LAW + "operations": lambda a: np.where(a == "exp", "exp(1); other", a)}, "known operations"),
        ("quadrature", {LAW + "operations": lambda a: np.where(a == "output", "neg", a)}, "give all 2 entries"),
        ("quadrature", {LAW + "operands": lambda a: a + np.array([1000, 0, 0])}, "written before"),
        ("quadrature", {LAW + "operands": lambda a: a + np.array([0, 0, 9])}, "what exists"),
        ("quadrature", {LAW + "operands": lambda a: -a}, "must be from 0"),
        ("quadrature", {LAW + "operands": lambda a: a * 1.0}, "hold integers"),
        ("quadrature", {LAW + "values": lambda a: a.astype(str)}, "hold floats"),
        ("quadrature", {LAW + "sizes": [2, 3]}, r"must be \[2, 2\]"),
        ("varied", {"swarm/drift/reads/0/kind": "os.system"}, "must be one of"),
        ("varied", {LAW + "reads/0/upper": -5.0}, "at most upper"),
        ("varied", {LAW + "reads/count": 0}, "what exists"),
        ("varied", {"variations/drift/tensors": lambda a: a[1:]}, "shape"),
        ("varied", {"variations/drift/tensors": lambda a: 2 * a}, "one was changed"),
        ("varied", {"fixed": ["other"]}, "name parameters"),
        ("fenced", {"swarm/walls/0/vertices": lambda a: a[[0, 2, 1, 3, 4]]}, "cross"),
        ("fenced", {"swarm/traits/upper": [2.0]}, "the swarm's domain"),
        ("plan", {"inputs": lambda a: a[:1]}, "inputs of the histories"),
        ("run", {"time": lambda a: a[::-1]}, "must increase"),
        ("run", {"agents": lambda a: a[..., 1:]}, "shape"),
    ],
)
def test_an_inconsistent_file_is_refused(kind, changes, message, path):
    with pytest.raises(mc.InputError, match=message):
        load(rewritten(kind, path, changes))


@pytest.mark.parametrize(("declared", "message"), [(False, "size of its shape"), (True, "too large")])
def test_sizes_that_a_file_declares_are_refused_before_memory_is_taken(declared, message, path):
    header = io.BytesIO()
    np.lib.format.write_array_header_1_0(header, {"descr": "<f8", "fortran_order": False, "shape": (2**27,)})
    with zipfile.ZipFile(rewritten("run", path, {"time": None}), "a") as archive:
        archive.writestr("time.npy", header.getvalue())
        archive.getinfo("time.npy").file_size += 2**30 * declared
    tracemalloc.start()
    try:
        with pytest.raises(mc.InputError, match=message):
            load(path)
        assert tracemalloc.get_traced_memory()[1] < 2**22
    finally:
        tracemalloc.stop()


def test_a_damaged_byte_is_refused_or_harmless(path):
    whole, rng, refused = (SAVED / "monomials.npz").read_bytes(), np.random.default_rng(0), 0
    load(SAVED / "monomials.npz").save(path)
    expected = path.read_bytes()
    for place in rng.integers(len(whole), size=60):
        damaged = bytearray(whole)
        damaged[place] ^= 1 << rng.integers(8)
        path.write_bytes(damaged)
        try:
            load(path).save(path)
        except mc.InputError:
            refused += 1
        else:
            assert path.read_bytes() == expected, place
    assert refused > 20
