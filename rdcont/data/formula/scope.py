"""The caller's variables, for names that are not in the data."""

from __future__ import annotations

import sys
from collections import ChainMap
from collections.abc import Mapping
from contextlib import suppress
from numbers import Integral
from typing import Any
from weakref import WeakValueDictionary

from rdcont.errors import OptionError

Scope = Mapping[str, Any]


def capture_scope(eval_env: Any = 0, depth: int = 1) -> Scope:
    """Return the names that a formula may use, without holding on to a stack frame.

    Parameters
    ----------
    eval_env : int, patsy.EvalEnvironment or mapping
        As in patsy: 0 is the caller of the public function, 1 is that caller's caller.
    depth : int
        Frames between this call and the user's. 1 is the caller of the function that calls this.
    """
    if isinstance(eval_env, Mapping):
        return eval_env
    if hasattr(eval_env, "namespace"):
        return ChainMap(*getattr(eval_env, "_namespaces", [eval_env.namespace]))
    if not isinstance(eval_env, Integral) or int(eval_env) < 0:
        raise OptionError(
            "eval_env must be a whole number from 0, a mapping or a patsy EvalEnvironment, "
            f"not {eval_env!r}."
        )
    try:
        frame = sys._getframe(int(eval_env) + depth + 1)
    except (ValueError, OverflowError):
        raise OptionError(f"eval_env={eval_env} is deeper than the call stack.") from None
    local_names = frame.f_locals
    if local_names is frame.f_globals:
        return local_names
    strong = dict(local_names)
    weak: WeakValueDictionary[str, Any] = WeakValueDictionary()
    for name in [name for name, value in strong.items() if _is_bulky(value)]:
        with suppress(TypeError):
            weak[name] = strong[name]
            del strong[name]
    return ChainMap(strong, weak, frame.f_globals)


def _is_bulky(value: object) -> bool:
    # In a loop the last results are a local of the caller. Held strongly, each fit would keep
    # the one before it alive, and with it every data set the loop has seen.
    kind = type(value)
    return kind.__name__ == "DataFrame" or str(kind.__module__).startswith("rdcont.")
