"""The cache of kernels may cost a compilation, but never an answer."""

import errno
import json
import os
import subprocess
import sys
from functools import partial
from pathlib import Path

import jax
import numpy as np
import pytest

import jaxwave as jw
from jaxwave._compile import Program, cache, machine
from jaxwave._compile.description import Indescribable, describe, rebuild

PROGRAM = Program(b"\n\x00code\n" * 100, 64, (((2,), "float64"),), ((("balance", 1, ""), ()),))
SCRIPT = """
import sys, jax, jaxwave as jw
from jaxwave._kernel import announcing
jax.config.update("jax_enable_x64", True)
with announcing(lambda: print("compiled")):
    solution = jw.solve(jw.System(lambda U, args: {flux}), 1.0, 0.0)
print(round(float(solution.waves.left_speed[0]), 9), "diffrax" in sys.modules)
"""


@pytest.fixture
def folder(tmp_path, monkeypatch):
    monkeypatch.setenv("JAXWAVE_CACHE_DIR", str(tmp_path / "cache"))
    return tmp_path / "cache"


def start(flux):
    environment = os.environ | {"PYTHONPATH": str(Path(jw.__file__).parents[1])}
    command = [sys.executable, "-c", SCRIPT.format(flux=flux)]
    return subprocess.Popen(command, env=environment, stdout=subprocess.PIPE, text=True)


def test_two_processes_fill_it_at_once_and_a_third_has_another_law(folder):
    both = [start("U**2"), start("2 * U**2")]
    outputs = [process.communicate()[0].split() for process in both]
    assert [words[-2] for words in outputs] == ["1.0", "2.0"]
    assert "compiled" in outputs[0] + outputs[1]
    assert start("3 * U**3").communicate()[0].split() == ["3.0", "False"]


def test_a_damaged_or_misplaced_file_is_a_miss(folder):
    cache.save("other", PROGRAM, None)
    (other,) = folder.iterdir()
    cache.save("key", PROGRAM, ["note"])
    (file,) = set(folder.iterdir()) - {other}
    sound = file.read_bytes()
    assert cache.load("key") == (PROGRAM, ["note"])
    for damaged in (b"", sound[:-1], sound[:40], sound[:-1] + b"?", b"text", other.read_bytes()):
        file.write_bytes(damaged)
        assert cache.load("key") is None
    file.unlink()
    file.mkdir()
    cache.save("key", PROGRAM, None)
    assert cache.load("key") is None


def test_a_full_disk_leaves_nothing_behind(folder, monkeypatch):
    def full(handle, mode):
        os.close(handle)
        raise OSError(errno.ENOSPC, "No space left on device")

    monkeypatch.setattr(os, "fdopen", full)
    cache.save("key", PROGRAM, None)
    assert cache.load("key") is None and not list(folder.iterdir())


def test_a_folder_that_cannot_be_made_is_a_miss(folder):
    folder.write_text("a file is in the way")
    cache.save("key", PROGRAM, None)
    assert cache.load("key") is None


@pytest.mark.parametrize(
    ("owner", "name", "value"),
    [
        (cache, "_SOURCES", "edited"),
        (cache, "_version", lambda library: "99"),
        (sys, "version", "4.0"),
        (machine, "processor", lambda: ("another", "processor", "")),
    ],
)
def test_another_installation_has_other_keys(folder, monkeypatch, owner, name, value):
    monkeypatch.setattr(cache, "_installation", cache._installation.__wrapped__)
    cache.save("key", PROGRAM, None)
    assert cache.load("key") is not None
    monkeypatch.setattr(owner, name, value)
    assert cache.load("key") is None


def test_the_least_recently_used_go_when_it_is_full(folder, monkeypatch):
    (folder / "mine").mkdir(parents=True)
    for age, key in enumerate("abc"):
        cache.save(key, PROGRAM, None)
        os.utime(cache._path(key), (age, age))
    monkeypatch.setattr(cache, "MOST_BYTES", 3 * cache._path("a").stat().st_size)
    cache.load("a")
    cache.save("d", PROGRAM, None)
    assert [key for key in "abcd" if cache.load(key)] == ["a", "c", "d"]
    assert (folder / "mine").exists()


def test_a_description_names_only_the_package():
    result = jax.eval_shape(lambda: jw.RESULTS.complex_speeds)
    tree = {"result": result, "rest": (jw.WaveKind.fan, [1, 2.0, None])}
    description = json.loads(json.dumps(describe(tree)))
    assert json.dumps(describe(rebuild(description))) == json.dumps(description)
    assert json.dumps(describe((1, 1.0, True))) == '["tuple", 1, 1.0, true]'
    for nameless in (lambda: None, partial(describe, np.ones(2))):
        with pytest.raises(Indescribable):
            describe(nameless)
    with pytest.raises(Indescribable):
        rebuild(["name", ["os", "getcwd"]])
