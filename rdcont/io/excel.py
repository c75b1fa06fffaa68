"""Read the table in a workbook."""

import io

import pandas as pd

from rdcont.io.cells import interpret
from rdcont.io.layout import (
    HEAD_ROWS,
    column_names,
    is_number,
    locate_header,
    pick_table,
    without_margins,
)
from rdcont.io.options import ReadOptions


def read_excel(content: bytes, options: ReadOptions) -> pd.DataFrame:
    """Read a sheet, finding it and its header unless they are given."""
    with pd.ExcelFile(io.BytesIO(content)) as book:
        names = [str(name) for name in book.sheet_names]
        if options.sheet is None:
            heads = pd.read_excel(book, None, header=None, nrows=HEAD_ROWS)
            names = [name for name, head in heads.items() if _is_table(head)] or names[:1]
        sheet = pick_table(names, options.sheet, "sheet")
        grid = pd.read_excel(book, sheet, header=None, dtype=object, na_filter=False)
    grid = grid.iloc[options.skip_rows or 0 :]
    grid = grid.loc[:, (grid != "").any()]
    head = [[str(cell) for cell in row] for row in grid.head(HEAD_ROWS).to_numpy()]
    header, last = locate_header(head, options.skip_rows is not None)
    frame = grid.iloc[last + 1 :].set_axis(column_names(head[header]), axis=1)
    frame = without_margins(frame.mask(frame == ""))
    return interpret(frame.infer_objects(), options, point_is_default=True)


def _is_table(head: pd.DataFrame) -> bool:
    """Tell a sheet of data from a cover sheet or a codebook, which have few numbers."""
    numeric = head.map(lambda cell: is_number(str(cell))).any(axis=1)
    return bool(head.shape[1] > 1 and 2 * numeric.sum() >= head.notna().any(axis=1).sum())
