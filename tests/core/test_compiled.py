"""The cache of machine code saves time, and no fault in it may stop a fit."""

import shutil

import numba
import pytest

import rdcont
from rdcont.core.compiled import compiled, subroutine


@subroutine
def add(x, y):
    return x + y


def double(x):
    return add(x, x)


@pytest.fixture
def cache(tmp_path, monkeypatch):
    monkeypatch.setattr(numba.config, "CACHE_DIR", str(tmp_path / "cache"))
    return tmp_path / "cache"


def is_cached():
    """Call `double` as a new process would, and tell whether its code came from the cache."""
    with numba.core.event.install_recorder("numba:compile") as compilations:
        assert compiled(double)(21) == 42
    return not compilations.buffer


def test_each_version_has_its_own_cache_and_other_packages_keep_theirs(cache, monkeypatch):
    assert [is_cached(), is_cached()] == [False, True]
    monkeypatch.setattr(rdcont, "__version__", "99.0")
    assert [is_cached(), is_cached()] == [False, True]
    assert str(cache) == numba.config.CACHE_DIR


def test_a_blocked_cache_does_not_move_beside_the_source(cache):
    compiled(double)
    (own,) = cache.glob("rdcont/*/*")
    own.rmdir()
    own.touch()
    assert [is_cached(), is_cached()] == [False, False]


DAMAGE = {
    "emptied": lambda content: b"",
    "cut short": lambda content: content[: len(content) // 2],
    "zeroed": lambda content: bytes(len(content)),
}


@pytest.mark.parametrize("suffix", ["nbi", "nbc"])
@pytest.mark.parametrize("damage", DAMAGE)
def test_a_damaged_cache_is_replaced(cache, suffix, damage):
    assert [is_cached(), is_cached()] == [False, True]
    (file,) = cache.rglob(f"*.{suffix}")
    file.write_bytes(DAMAGE[damage](file.read_bytes()))
    assert [is_cached(), is_cached(), is_cached()] == [False, False, True]


def test_a_cache_that_can_no_longer_be_written_costs_only_time(cache):
    function = compiled(double)
    shutil.rmtree(cache)
    cache.touch()  # a file in the folder's place blocks it even for root
    assert [function(21), function(0.5)] == [42, 1]
