"""Folders are blocked by a file of the same name, which stops root as well."""

import os
import shutil
import subprocess
import sys

import pytest

from stratgm.kernels import _jit

KERNEL = """
from toy._jit import jit
from toy.callee import offset

@jit(fastmath=True)
def kernel(x):
    return x + offset()
"""
CALLEE = """
from toy._jit import subroutine

@subroutine
def offset():
    return {}
"""


@pytest.fixture
def package(tmp_path):
    folder = tmp_path / "toy"
    folder.mkdir()
    shutil.copy(_jit.__file__, folder)
    (folder / "__init__.py").write_text(KERNEL)
    (folder / "callee.py").write_text(CALLEE.format(1))
    return folder


def run(package, before="pass"):
    """Return kernel(1) and the number of cache hits, in a new process."""
    home = str(package.parent / "home")
    environment = {key: value for key, value in os.environ.items() if "NUMBA" not in key}
    environment |= {"HOME": home, "XDG_CACHE_HOME": home}
    script = f"from toy import kernel; {before}; print(kernel(1), len(kernel.stats.cache_hits))"
    command = [sys.executable, "-B", "-W", "error", "-c", script]
    output = subprocess.check_output(command, cwd=package.parent, env=environment, timeout=120)
    return tuple(map(int, output.split()))


@pytest.mark.skipif(sys.platform == "win32", reason="HOME does not move the cache on Windows")
def test_a_read_only_installation_caches_in_the_users_folder(package):
    (package / "__pycache__").touch()
    assert run(package) == (2, 0)
    assert list((package.parent / "home").rglob("*.nbc"))
    assert run(package) == (2, 1)


def test_kernels_run_when_nothing_is_writable(package):
    (package / "__pycache__").touch()
    (package.parent / "home").touch()
    assert run(package) == (2, 0)


def test_kernels_run_when_the_folder_fails_after_the_import(package):
    block = "import os; os.rmdir('toy/__pycache__'); open('toy/__pycache__', 'w').close()"
    assert run(package, block) == (2, 0)


def test_a_change_in_an_imported_file_renews_the_cache(package):
    assert run(package) == (2, 0)
    (package / "callee.py").write_text(CALLEE.format(5))
    assert run(package) == (6, 0)


@pytest.mark.parametrize("pattern", ["*.nbi", "*.nbc"])
@pytest.mark.parametrize("share", [0, 0.5])
def test_a_cache_that_was_cut_short_is_renewed(package, pattern, share):
    run(package)
    (file,) = package.rglob(pattern)
    file.write_bytes(file.read_bytes()[: int(share * file.stat().st_size)])
    assert run(package) == (2, 0)
    assert run(package) == (2, 1)


def test_only_a_run_that_compiles_says_so(package, capfd):
    run(package)
    assert capfd.readouterr().err.count("compiling") == 1
    run(package)
    assert not capfd.readouterr().err
