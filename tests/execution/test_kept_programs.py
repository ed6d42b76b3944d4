"""Programs that are kept on disk never give a wrong answer, are private, and are never in the way."""

import errno
import logging
import os
import shutil
import signal
import subprocess
import sys
import time
from dataclasses import replace

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax.experimental.compilation_cache import compilation_cache

import jaxopt_si as si
from jaxopt_si import cli
from jaxopt_si.core.functions import make_params, stage
from jaxopt_si.execution import compiling, keys, pieces, programs, store
from jaxopt_si.execution.target import CPU, targeting
from jaxopt_si.kkt.layout import Layout
from jaxopt_si.semi_infinite.cutting import rounds
from scripts.problems import families, workloads
from tests.project.pages import ROOT

SPLIT = compiling.compiled(static=1)(Layout.split_duals)["quick"]
LAYOUT = Layout(2, 2, 0, 1, (), 0)
IN_A_PROCESS = """
import numpy as np
from jaxopt_si.execution import compiling
from jaxopt_si.kkt.layout import Layout
{}
duals = compiling.compiled(static=1)(Layout.split_duals)["quick"](Layout(2, 2, 0, 1, (), 0), np.float32([1, 2, 3]))
print(duals["dual_ub"].tolist())
"""


@pytest.fixture
def folder(tmp_path, monkeypatch):
    monkeypatch.setenv("JAXOPT_SI_CACHE_DIR", str(tmp_path / "kept"))
    monkeypatch.delenv("JAX_COMPILATION_CACHE_DIR")
    jax.clear_caches()
    jax.config.update("jax_enable_compilation_cache", False)
    compilation_cache.reset_cache()
    yield tmp_path / "kept"
    jax.config.update("jax_enable_compilation_cache", True)
    compilation_cache.reset_cache()


def as_a_new_process():
    """It knows only what is on the disk. The answer must be right, whatever that is."""
    jax.clear_caches()
    assert SPLIT(LAYOUT, np.arange(3.0))["dual_ub"].tolist() == [2]


def python(code, **options):
    return subprocess.Popen([sys.executable, "-c", code], stdout=subprocess.PIPE, text=True, **options)


@pytest.mark.quick
def test_a_loaded_programs_results_have_the_types_of_fresh_ones(folder):
    fresh = SPLIT(LAYOUT, np.arange(3.0))["dual_ub"]
    jax.clear_caches()
    assert any(folder.iterdir())
    assert jax.typeof(SPLIT(LAYOUT, np.arange(3.0))["dual_ub"]) == jax.typeof(fresh)


def test_a_program_for_float32_keeps_its_constants_in_float64(folder, compilations):
    """The basis of this LP is found with an identity matrix that is too large to be part of the code."""
    data = jax.tree.map(np.float32, workloads.transport(8))
    with jax.enable_x64(False):
        first = si.solve_lp(**data, rescue=False)
        jax.clear_caches()
        compilations.clear()
        second = si.solve_lp(**data, rescue=False)
    assert len(compilations) <= 1  # the one that links LAPACK
    assert np.array_equal(first.x, second.x) and np.all(second.success)


@pytest.mark.quick
def test_a_second_process_neither_traces_nor_compiles(folder):
    code = """
import jax, numpy as np, jaxopt_si as si
from scripts.problems import families
settings = dict(jax.config.values)
events = []
jax.monitoring.register_event_duration_secs_listener(lambda event, *_, **more: events.append((event, more)))
found = si.solve_qp(**jax.tree.map(np.float32, families.qp({}, 20, 30)))
assert not np.asarray(found.status).any() and settings == jax.config.values
print(sum("backend_compile" in event for event, _ in events), len(events))
"""
    first, second = (python(code.format(count), cwd=ROOT).communicate()[0].split() for count in (40, 3))
    assert int(first[0]) > 0 and int(second[0]) == 0
    assert int(second[1]) <= 2  # one tiny function is traced and lowered, to link LAPACK


def test_only_the_owner_can_read_or_write_and_no_array_is_stored(folder):
    data = families.qp(4, 3, 5)
    data["A_ub"], data["P"] = data["A_ub"][0], data["P"][0]
    si.solve_qp(**data)
    paths = list(folder.iterdir())
    assert paths and all(not path.stat().st_mode & 0o077 for path in (folder, *paths))
    stored = b"".join(path.read_bytes() for path in paths)
    assert not any(np.asarray(array).flat[0].tobytes() in stored for array in data.values())


@pytest.mark.parametrize(
    ("where", "mode", "is_used"), [("kept", 0o777, 0), ("kept", 0o770, 0), ("", 0o777, 0), ("", 0o1777, 1)]
)
def test_a_folder_that_others_can_write_is_neither_read_nor_written(folder, compilations, where, mode, is_used):
    as_a_new_process()
    (folder.parent / where).chmod(mode)
    programs._start_lapack()
    before = len(compilations)
    as_a_new_process()
    assert (len(compilations) == before) == bool(is_used)
    SPLIT(LAYOUT, np.zeros((2, 3)))
    assert len(list(folder.iterdir())) == 1 + is_used


@pytest.mark.parametrize(
    "damage", [lambda b: b"", lambda b: b[: len(b) // 2], lambda b: b[:-99] + bytes(99), bytes.swapcase]
)
def test_a_damaged_entry_is_replaced(folder, damage):
    as_a_new_process()
    (path,) = folder.iterdir()
    path.write_bytes(damage(path.read_bytes()))
    assert store.read(folder, path.stem) is None
    as_a_new_process()
    assert store.read(folder, path.stem) is not None


def test_an_entry_under_another_name_or_of_another_kind_is_not_run(folder):
    SPLIT(replace(LAYOUT, lower=0, equalities=2), np.arange(3.0))
    (other,) = folder.iterdir()
    as_a_new_process()
    (own,) = set(folder.iterdir()) - {other}
    shutil.copy(other, own)
    as_a_new_process()
    store.write(folder, own.stem, b"no program")
    as_a_new_process()


@pytest.mark.parametrize(
    ("name", "code"), [("os.replace", errno.ENOSPC), ("tempfile.mkstemp", errno.EROFS), ("os.mkdir", errno.EACCES)]
)
def test_a_full_or_read_only_disk_is_not_in_the_way(folder, monkeypatch, name, code):
    def fail(*_, **__):
        raise OSError(code, os.strerror(code))

    monkeypatch.setattr(name, fail)
    as_a_new_process()
    assert not store.entries(folder)


def test_a_kill_in_mid_write_and_many_processes_at_once(folder):
    killed = python(IN_A_PROCESS.format("import os; os.replace = lambda *_: os.kill(os.getpid(), 9)"))
    assert killed.communicate()[0] == "" and killed.returncode == -signal.SIGKILL
    assert [one.communicate()[0] for one in [python(IN_A_PROCESS.format("")) for _ in range(3)]] == ["[3.0]\n"] * 3
    assert sorted(path.suffix == ".program" for path in store.entries(folder)) == [False, True]


def test_a_program_from_jaxs_own_cache_is_not_stored_in_part(folder, tmp_path, monkeypatch):
    monkeypatch.setenv("JAX_COMPILATION_CACHE_DIR", str(tmp_path / "of jax"))
    monkeypatch.setenv("JAX_PERSISTENT_CACHE_MIN_COMPILE_TIME_SECS", "0")
    for is_cleared in True, False, False:
        assert python(IN_A_PROCESS.format("")).communicate()[0] == "[3.0]\n"
        store.shrink(folder, 0 if is_cleared else store.LARGEST_SIZE)


def test_the_oldest_use_goes_first_and_other_files_stay(folder, monkeypatch, capsys):
    names = [f"{k:064x}" for k in range(4)]
    store.safe_folder()
    (folder / "notes.txt").write_text("mine" * 1000)
    monkeypatch.setattr(store, "LARGEST_SIZE", 3500)
    for age, name in enumerate(names[:3]):
        store.write(folder, name, bytes(1000))
        os.utime(folder / f"{name}.program", (age, age))
    store.read(folder, names[0])
    store.write(folder, names[3], bytes(1000))
    assert [store.read(folder, name) is not None for name in names] == [True, False, True, True]
    assert cli.main(["cache"]) == 0 and f"{folder}\n0.0 MB in 3 compiled" in capsys.readouterr().out
    assert cli.main(["cache", "--clear"]) == 0 and [path.name for path in folder.iterdir()] == ["notes.txt"]


def test_the_default_folder_and_none(tmp_path, monkeypatch):
    monkeypatch.setenv("XDG_CACHE_HOME", str(tmp_path))
    monkeypatch.setenv("JAXOPT_SI_CACHE_DIR", "")
    as_a_new_process()
    assert not list(tmp_path.iterdir())
    monkeypatch.delenv("JAXOPT_SI_CACHE_DIR")
    if sys.platform == "linux":
        as_a_new_process()
        assert len(store.entries(tmp_path / "jaxopt-si")) == 1


def test_a_change_to_our_source_is_not_served_old_code(folder, tmp_path):
    shutil.copytree(ROOT / "jaxopt_si", tmp_path / "jaxopt_si", ignore=shutil.ignore_patterns("__pycache__"))
    assert python(IN_A_PROCESS.format(""), cwd=tmp_path).communicate()[0] == "[3.0]\n"
    path = tmp_path / "jaxopt_si" / "kkt" / "layout.py"
    path.write_text(path.read_text().replace('"dual_ub": inequalities', '"dual_ub": -inequalities'))
    assert python(IN_A_PROCESS.format(""), cwd=tmp_path).communicate()[0] == "[-3.0]\n"


def test_the_key_holds_versions_flags_hardware_and_precision(monkeypatch):
    seen = [keys.key_of(1)]
    for change in (
        lambda: monkeypatch.setattr(jax, "__version__", "0"),
        lambda: monkeypatch.setattr(keys.jaxlib, "__version__", "0"),
        lambda: monkeypatch.setenv("XLA_FLAGS", "--other"),
        lambda: monkeypatch.setattr(keys, "_processor", lambda: "other"),
        lambda: monkeypatch.setattr(keys, "device_description", lambda: "other"),
    ):
        change()
        seen.append(keys.key_of(1))
    with jax.enable_x64(False):
        seen.append(keys.key_of(1))
    seen += [keys.key_of(si.Sparse([1], [0], [k], (2, 2)).sparsity) for k in range(2)]
    seen += [keys.key_of(part) for part in (True, 1.0, (1,), [1], CPU, replace(CPU, pivot_limit=1), rounds.one_round)]
    assert None not in seen and len(set(seen)) == len(seen)
    assert keys.key_of(lambda: 0) is None and keys.key_of(object()) is None


def test_a_change_to_a_users_function_is_not_served_old_code(folder):
    def least(bend):
        jax.clear_caches()
        return float(si.minimize_concave(lambda x: bend(x[0]), lower=[0.5], upper=[2]).objective)

    assert least(lambda t: -(t**2)) == pytest.approx(-4) and store.entries(folder)
    assert least(lambda t: -(t**4)) == pytest.approx(-16)


def test_a_users_function_comes_out_of_a_kept_program_as_this_process_has_it(folder, compilations):
    passed_on = compiling.compiled()(pieces.on_device)["quick"]
    programs._start_lapack()
    for is_kept in False, True:
        jax.clear_caches()
        function, before = stage("f", lambda x: x**3, ((),), make_params(None, False)), len(compilations)
        returned, _ = passed_on((function, np.ones(1)))
        assert (len(compilations) == before) == is_kept
        assert returned.code is function.code and jax.grad(returned)(2.0) == 12


def test_what_a_fingerprint_cannot_see_is_not_kept():
    @jax.custom_jvp
    def own_rule(x):
        return x

    own_rule.defjvp(lambda x, dx: (x[0], dx[0]))
    secret = np.arange(2.0)

    def key(fn):
        return keys.key_of(stage("f", fn, ((2,),), make_params(None, False)).code)

    assert key(own_rule) is None and key(jax.jit(lambda x: x * secret)) is None
    assert key(lambda x: x * secret) == key(lambda x: x * (secret + 1)[:]) is not None
    assert len({key(lambda x: 2 * x), key(lambda x: 3 * x), key(jax.nn.relu), key(jnp.sort), None}) == 5


@pytest.mark.parametrize("is_watched", [False, True])
def test_long_compiling_is_announced_once(folder, monkeypatch, capsys, caplog, is_watched):
    monkeypatch.setattr(programs, "_SILENT_SECONDS", 0.05)
    monkeypatch.setattr(sys.stderr, "isatty", lambda: is_watched)
    monkeypatch.delitem(sys.modules, "ipykernel", raising=False)
    slow = compiling.compiled(name="a slow step")(lambda x: time.sleep(0.5) or x)["quick"]
    with caplog.at_level(logging.INFO, "jaxopt_si"), targeting(CPU):
        slow(np.ones(1)), slow(np.ones(1))
    said = capsys.readouterr().err, caplog.text
    assert [text.count("is compiling a slow step") for text in said] == [is_watched, not is_watched]
