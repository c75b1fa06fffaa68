"""Read the files of Stata, SPSS, SAS and R. Labelled variables keep their numbers."""

from __future__ import annotations

import io
import re
import warnings
from collections.abc import Callable, Iterator, Mapping
from functools import partial
from typing import Any

import numpy as np
import pandas as pd
from pandas.api.types import infer_dtype
from pandas.io.stata import StataReader

from rdcont.errors import DataError, quoted
from rdcont.io.columns import ReadOptions, with_dates
from rdcont.io.sheets import pick_table
from rdcont.notes import caution

#: A table, the labels of the codes in each of its columns, and the labels of the columns.
Labelled = tuple[pd.DataFrame, dict[str, Any], dict[str, Any]]
#: Turns one of rdata's parsed objects into Python's.
Convert = Callable[[Any], Any]

_READSTAT_READERS = {
    "SPSS": "read_sav",
    "SPSS portable": "read_por",
    "SAS": "read_sas7bdat",
    "SAS transport": "read_xport",
}
#: Has a character for each byte, so text that is read in it can be decoded afresh.
_BYTES = "iso-8859-1"
#: Starts each table of a SAS transport file.
_MEMBER = re.compile(rb"HEADER RECORD\*{7}MEMB(?:ER|V8)  HEADER RECORD!{7}")
_SECONDS = {"secs": 1, "mins": 60, "hours": 3600, "days": 86_400, "weeks": 604_800}


class _StataBytes(StataReader):
    """Pandas takes no encoding for Stata, though files before Stata 14 may be in any."""

    def _set_encoding(self) -> None:
        self._encoding = _BYTES


def read_stata(content: bytes, encoding: str | None) -> Labelled:
    """Read a .dta file. Pyreadstat is far slower, and leaves months and quarters as counts."""
    kind = StataReader if encoding is None else _StataBytes
    with kind(io.BytesIO(content), convert_categoricals=False) as reader:
        frame, sets, variables = reader.read(), reader.value_labels(), reader.variable_labels()
        # Variables share named sets of labels, and pandas has no public list of which has which.
        used = zip(frame.columns, reader._lbllist, strict=True)
    codes = {name: sets[key] for name, key in used if key in sets}
    return _decoded((with_dates(frame), codes, variables), encoding)


def read_spss_or_sas(content: bytes, kind: str, encoding: str | None) -> Labelled:
    """Read one of the formats in `_READSTAT_READERS`. Codes declared missing become NaN."""
    import pyreadstat

    if kind == "SAS transport" and (count := len(_MEMBER.findall(content))) > 1:
        raise DataError(
            f"it holds {count} data sets, which pyreadstat would run together. In SAS, export "
            "the one to read on its own."
        )
    portable = kind == "SPSS portable"
    options = {"encoding": _BYTES} if encoding and not portable else {}
    read = partial(getattr(pyreadstat, _READSTAT_READERS[kind]), **options)
    try:
        frame, about = read(io.BytesIO(content))
    except (UnicodeDecodeError, pyreadstat.ReadstatError) as error:
        if isinstance(error, pyreadstat.ReadstatError) and "encoding" not in str(error):
            raise
        raise DataError(
            "its text is in an encoding that it does not declare. Set the option encoding, such "
            "as 'cp1252'."
        ) from None
    texts = {name: values.dropna() for name, values in frame.items() if values.dtype.kind == "O"}
    # Pyreadstat makes a duration a time of day, in which 25 hours are one.
    if clocks := [name for name, values in texts.items() if infer_dtype(values) == "time"]:
        seconds = read(io.BytesIO(content), usecols=clocks, disable_datetime_conversion=True)[0]
        frame = frame.assign(**{name: pd.to_timedelta(seconds[name], unit="s") for name in clocks})
    if portable and (lost := [k for k, v in texts.items() if "\ufffd" in "".join(map(str, v))]):
        raise DataError(
            f"pyreadstat loses the accented letters of a .por file, so different values of "
            f"{quoted(lost)} could become equal. In SPSS or PSPP, save it as .sav."
        )
    table = with_dates(frame), about.variable_value_labels, about.column_names_to_labels
    return _decoded(table, None if portable else encoding)


def _decoded(table: Labelled, encoding: str | None) -> Labelled:
    """Decode cells, names and labels that were read as `_BYTES`."""
    if encoding is None:
        return table

    def decode(item: Any) -> Any:
        if isinstance(item, dict):
            return {decode(key): decode(value) for key, value in item.items()}
        return item.encode(_BYTES).decode(encoding) if isinstance(item, str) else item

    frame, codes, variables = table
    try:
        texts = {name: each.map(decode) for name, each in frame.items() if each.dtype.kind == "O"}
        return frame.assign(**texts).rename(columns=decode), decode(codes), decode(variables)
    except UnicodeError as error:
        raise DataError(f"it is not {encoding} ({error}). Set the option encoding.") from None


def read_r(content: bytes, options: ReadOptions) -> Labelled:
    """Read an .rds or .RData file. The option `sheet` chooses among several data frames."""
    import rdata

    classes: Any = {**_CLASSES, "POSIXct": partial(_instants, timezone=options.timezone)}
    with warnings.catch_warnings():
        # It remarks on each class that it reads as the next one, such as a time series.
        warnings.simplefilter("ignore", UserWarning)
        parsed = _parse_r(content)
        convert = rdata.conversion.SimpleConverter(
            classes, default_encoding=options.encoding or parsed.extra.encoding or "utf-8"
        ).convert
        saved = parsed.object
        objects = [("", saved)] if _is_frame(saved, convert) else _members(saved, convert)
        tables = {name: each for name, each in objects if _is_frame(each, convert)}
        if not tables:
            raise DataError("it holds no data frame. In R, save the result of as.data.frame().")
        table = tables[pick_table(list(tables), options.sheet, "data frame")]
        nobs, columns = _length(table, convert), list(_columns(table, convert))
        labelled = (
            (name, _attribute(node, "label", convert)) for name, node in _members(table, convert)
        )
        variables = {name: str(label[0]) for name, label in labelled if len(label) == 1}

    if ragged := [name for name, values in columns if len(values) != nobs]:
        caution(f"Left out {quoted(ragged)}, which cannot be read as one value a row.")
    columns = [(name, values) for name, values in columns if len(values) == nobs]
    if unzoned := [name for name, values in columns if values.attrs.pop("unzoned", False)]:
        caution(
            f"The file does not store the time zone of {quoted(unzoned)}, so the times are read "
            "as UTC, which can move a row to the day before or after. Set the option timezone to "
            "the zone that R ran in, such as 'Europe/Berlin' or 'UTC'."
        )
    labels = {name: values.attrs.pop("labels", {}) for name, values in columns}
    # Names may repeat, as they may in a CSV file. A model refuses to choose among them.
    frame = pd.DataFrame(dict(enumerate(values for _, values in columns)))
    return frame.set_axis([name for name, _ in columns], axis=1), labels, variables


def _parse_r(content: bytes) -> Any:
    from rdata.parser import DEFAULT_ALTREP_MAP, parse_data

    def sequence(state: Any) -> tuple[Any, Any]:
        """Expand 2020:2015, which rdata would cut short because it falls."""
        count, start, step = map(int, state.value)
        info, _ = DEFAULT_ALTREP_MAP[b"compact_intseq"](state)
        return info, (start + step * np.arange(count)).astype(np.int32)

    try:
        return parse_data(
            content, altrep_constructor_dict={**DEFAULT_ALTREP_MAP, b"compact_intseq": sequence}
        )
    except (ValueError, KeyError, NotImplementedError) as error:
        raise DataError(
            f"it is damaged, or holds something that the library rdata cannot read, such as a "
            f"fitted model ({error}). In R, save the data frame alone with saveRDS()."
        ) from None


def _members(node: Any, convert: Convert) -> Iterator[tuple[str, Any]]:
    """Yield the named parts of a list, a workspace or a set of attributes, still unconverted."""
    if node is not None and node.info.type.name == "VEC":
        names = _attribute(node, "names", convert)
        yield from zip(map(str, names), node.value, strict=False)
    while node is not None and node.info.type.name == "LIST" and node.tag is not None:
        yield str(convert(node.tag)), node.value[0]
        node = node.value[1]


def _attribute(node: Any, name: str, convert: Convert) -> Any:
    found = dict(_members(node.attributes, convert)).get(name)
    return () if found is None else convert(found)


def _is_frame(node: Any, convert: Convert) -> bool:
    return node.info.type.name == "VEC" and "data.frame" in _attribute(node, "class", convert)


def _length(table: Any, convert: Convert) -> int:
    """Count the rows. R stores the row names 1 to n as a missing value and ±n."""
    names = _attribute(table, "row.names", convert)
    return abs(int(names[1])) if np.ma.is_masked(names) else len(names)


def _columns(table: Any, convert: Convert, prefix: str = "") -> Iterator[tuple[str, pd.Series]]:
    """Yield the columns by position, with those of any matrix or data frame among them."""
    for name, node in _members(table, convert):
        name = prefix + name
        if _is_frame(node, convert):
            yield from _columns(node, convert, f"{name}.")
        elif getattr(values := convert(node), "ndim", 1) == 1:
            yield name, _series(values)
        else:
            matrix = np.asanyarray(values).reshape(len(values), -1, order="F")
            for count, column in enumerate(matrix.T, 1):
                yield (name if matrix.shape[1] == 1 else f"{name}.{count}"), _series(column)


def _series(values: Any) -> pd.Series:
    if isinstance(values, pd.Series):
        return values
    if isinstance(values, Mapping):
        values = list(values.values())
    if isinstance(values, pd.Categorical | list):
        return pd.Series(values)
    # A vector with names arrives as an xarray, and one with missing integers as a masked array.
    array = np.asanyarray(values)
    series = pd.Series(np.ma.getdata(array))
    return series.mask(np.ma.getmaskarray(array)) if np.ma.is_masked(array) else series


def _factor(codes: Any, attributes: Any) -> pd.Categorical:
    positions = _series(codes).fillna(0).astype(int) - 1
    levels = pd.Series(list(attributes["levels"]), dtype=object).map(str, na_action="ignore")
    ordered = "ordered" in attributes["class"]
    return pd.Categorical(levels.reindex(positions), levels.dropna(), ordered=ordered)


def _labelled(values: Any, attributes: Any) -> pd.Series:
    series, labels = _series(values), attributes.get("labels")
    low, high = attributes.get("na_range", (np.inf, -np.inf))
    if series.dtype.kind in "fi":
        declared = series.isin(list(attributes.get("na_values", ()))) | series.between(low, high)
        series = series.mask(declared)
    if hasattr(labels, "to_series"):
        series.attrs["labels"] = {
            code: label for label, code in labels.to_series().dropna().items()
        }
    return series


def _since_1970(seconds: pd.Series) -> pd.Series:
    """Return times in microseconds. The nanoseconds of pandas 2 do not reach 9999-12-31."""
    ticks = (seconds.astype(np.float64) * 1e6).round()
    return pd.Series(ticks.where(np.isfinite(ticks)).to_numpy().astype("datetime64[us]"))


def _instants(seconds: Any, attributes: Any, timezone: str | None) -> pd.Series:
    """Read POSIXct. With no zone of its own, R shows it in the zone of the computer."""
    moments = _since_1970(_series(seconds))
    if zone := next(iter(attributes.get("tzone", ())), "") or timezone:
        return moments.dt.tz_localize("UTC").dt.tz_convert(str(zone))
    # Times that are all midnight in UTC were made in UTC.
    moments.attrs["unzoned"] = bool((moments > moments.dt.normalize()).any())
    return moments


def _clock_times(fields: Any, attributes: Any) -> pd.Series:
    """Read POSIXlt, which holds what the local calendar and clock show."""
    names = ("year", "mon", "mday", "hour", "min", "sec")
    parts = (_series(fields[name]).to_numpy(np.float64) for name in names)
    year, month, day, hour, minute, second = np.broadcast_arrays(*parts)
    months = (12 * (year + 1900 - 1970) + month).astype("datetime64[M]")
    days = (months - np.datetime64("1970-01-01")) / np.timedelta64(1, "D") + day - 1
    return _since_1970(pd.Series(((24 * days + hour) * 60 + minute) * 60 + second))


def _long_integers(doubles: Any, attributes: Any) -> pd.Series:
    """The package bit64 keeps an integer's bits in a double, with the lowest as missing."""
    whole = np.asarray(doubles, dtype=np.float64).view(np.int64)
    return pd.Series(pd.arrays.IntegerArray(whole, whole == np.iinfo(np.int64).min))


_CLASSES = {
    "factor": _factor,
    "ordered": _factor,
    "haven_labelled": _labelled,
    "Date": lambda days, _: _since_1970(_series(days) * float(_SECONDS["days"])),
    "POSIXlt": _clock_times,
    "difftime": lambda values, attributes: pd.to_timedelta(
        _series(values) * _SECONDS[attributes["units"][0]], unit="s"
    ),
    "integer64": _long_integers,
}
