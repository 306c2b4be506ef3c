"""Values and columns by name. NumPy is imported when it is first needed, so that the command starts quickly."""

from __future__ import annotations

import csv
import io
import itertools
import math
import os
from typing import TYPE_CHECKING, Any

from ._errors import InvalidError

if TYPE_CHECKING:
    import pandas


def _shape(labels: list[str]) -> tuple[int, ...] | None:
    """That of the array whose elements have these indices in turn, such as `1,1` and `1,2`, if there is one."""
    sizes = labels[-1].split(",")
    if not all(size.isdecimal() for size in sizes) or math.prod(map(int, sizes)) != len(labels):
        return None
    indices = itertools.product(*(range(1, int(size) + 1) for size in sizes))
    return tuple(map(int, sizes)) if labels == [",".join(map(str, own)) for own in indices] else None


class Named(dict[str, Any]):
    """A dict in which an array's elements are `x[1]`, `x[2]` and so on, and `x` gives them all as a NumPy array.

    In that array, indices count from 0, and come after that of a row. A variable that has a value for each
    experiment gives a dict of those, unless the experiments are named 1, 2 and so on.
    """

    def __missing__(self, name: str) -> Any:
        import numpy as np

        found = {key[len(name) + 1 : -1]: own for key, own in self.items() if key.startswith(f"{name}[")}
        if not found:
            raise KeyError(f"{name!r} is none of {', '.join(list(self)[:30])}")
        if (shape := _shape(list(found))) is None:
            return found
        stacked = np.stack([np.asarray(value, dtype=float) for value in found.values()], axis=-1)
        return stacked.reshape(stacked.shape[:-1] + shape)


class Table(Named):
    """Columns of equal length, each a NumPy array."""

    @classmethod
    def from_csv(cls, text: str) -> Table:
        """Read one of the result files. An empty cell among numbers is NaN."""
        import numpy as np

        def column(cells: list[str]) -> Any:
            if cells and set(cells) <= {"true", "false"}:
                return np.array([cell == "true" for cell in cells])
            try:
                return np.array([float(cell) if cell else math.nan for cell in cells])
            except ValueError:
                return np.array(cells)

        header, *rows = csv.reader(io.StringIO(text, newline=""))
        table = cls({name: column([row[at] for row in rows]) for at, name in enumerate(header)})
        texts = {name: at for at, name in enumerate(header) if name in ("message", "problem", "scenario", "solution")}
        table.update({name: np.array([row[at] for row in rows], dtype=str) for name, at in texts.items()})
        return table

    def to_pandas(self) -> pandas.DataFrame:
        """The columns as a DataFrame. This needs pandas."""
        import pandas

        return pandas.DataFrame(dict(self))


def as_file(columns: Any, path: str) -> str:
    """The path of a CSV file that holds a dict of columns or a DataFrame. A path is taken as it is."""
    if isinstance(columns, str | os.PathLike):
        return os.path.abspath(columns)

    def cell(value: Any) -> str:
        # pandas' own missing value cannot be compared.
        if value is None or type(value).__name__ == "NAType" or value != value:
            return ""
        return value.isoformat() if hasattr(value, "isoformat") else str(value)

    if any(getattr(getattr(columns, "index", None), "names", [])) and not set(columns.index.names) & set(columns):
        columns = columns.reset_index()
    cells = {str(name): [cell(value) for value in column] for name, column in columns.items()}
    if len({len(column) for column in cells.values()}) > 1:
        raise InvalidError(f"the columns differ in length: { {name: len(own) for name, own in cells.items()} }")
    # An empty line would be no row, where `data.step` counts them.
    rows = (row if any(row) else ["NaN"] * len(row) for row in zip(*cells.values()))
    with open(path, "w", newline="", encoding="utf-8") as file:
        csv.writer(file).writerows([list(cells), *rows])
    return path
