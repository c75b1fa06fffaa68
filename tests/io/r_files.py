"""Write R's files without R."""

import gzip
import struct

import pytest


def r_object(values, **attributes):
    """Serialise a vector or a list as the manual "R Internals" describes."""
    if isinstance(values, dict):
        attributes, values = {"names": list(values), **attributes}, list(values.values())
    if isinstance(values[0], bytes):
        kind, cells = 19, values
    elif isinstance(values[0], str):
        kind, cells = 16, [r_text(value) for value in values]
    else:
        kind, code = (13, ">i") if isinstance(values[0], int) else (14, ">d")
        cells = [struct.pack(code, value) for value in values]
    flags = kind | ("class" in attributes) << 8 | bool(attributes) << 9
    pairs = {k: v if isinstance(v, bytes) else r_object(v) for k, v in attributes.items()}
    return (
        struct.pack(">ii", flags, len(cells)) + b"".join(cells) + (r_pairs(pairs) if pairs else b"")
    )


def r_text(text):
    return struct.pack(">ii", 9 | 8 << 12, len(text.encode())) + text.encode()


def r_pairs(pairs):
    tagged = (struct.pack(">ii", 2 | 1 << 10, 1) + r_text(k) + v for k, v in pairs.items())
    return b"".join(tagged) + struct.pack(">i", 254)


def r_sequence(count, start, step):
    """Serialise start:stop, which R stores as three numbers."""
    end = struct.pack(">i", 254)
    parts = [struct.pack(">i", 1) + r_text(name) for name in ("compact_intseq", "base")]
    kind = b"".join(struct.pack(">i", 2) + part for part in (*parts, r_object([13]))) + end
    return struct.pack(">i", 238) + kind + r_object([1.0 * count, start, step]) + end


def r_class(values, *names, **attributes):
    return r_object(values, **attributes, **{"class": list(names)})


def r_frame(nobs, **columns):
    return r_class(columns, "tbl_df", "tbl", "data.frame", **{"row.names": [R_NA, -nobs]})


def r_file(path, body, prefix=b""):
    pytest.importorskip("rdata")
    path.write_bytes(gzip.compress(prefix + b"X\n" + struct.pack(">iii", 2, 262914, 131840) + body))
    return path


R_NA = -(2**31)
