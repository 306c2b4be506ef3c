"""Signals against time, with their units and limits. Matplotlib is imported when it is first needed."""

from __future__ import annotations

import math
from collections.abc import Mapping
from typing import TYPE_CHECKING, Any

from ._tables import Table

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure
    from matplotlib.lines import Line2D

LIMIT_COLOUR, REFERENCE_COLOUR = "#b42318", "#3c3c3c"
# Matplotlib has ten colours, so more lines than that cannot be told apart.
MOST_NAMED = 10
# Lines are compared at this many times, and hide each other within this share of a panel's height.
COMPARED_TIMES, LINE_THICKNESS = 200, 0.01
# The length of each colour on a line that several share, in line widths.
STRIPE = 4


def _titled(name: str, unit: str | None) -> str:
    return f"{name} ({unit})" if unit else name


def _stripe_coinciding(lines: list[Line2D], height: float) -> None:
    """Break each line that would hide another, so that their colours take turns along it."""
    import numpy as np

    def hides(later: Line2D, line: Line2D) -> bool:
        (x, y), (later_x, later_y) = np.asarray(line.get_data()), np.asarray(later.get_data())
        times = x[0] + (x[-1] - x[0]) * (np.arange(COMPARED_TIMES) + 0.5) / COMPARED_TIMES
        gaps = np.interp(times, x, y) - np.interp(times, later_x, later_y, left=math.nan, right=math.nan)
        return bool(np.all(np.abs(gaps) <= LINE_THICKNESS * height))

    groups: dict[Line2D, list[Line2D]] = {}
    for line in lines:
        groups.setdefault(next((first for first in groups if hides(line, first)), line), []).append(line)
    for group in groups.values():
        for below, line in enumerate(group[1:], 1):
            line.set_dashes([STRIPE * (len(group) - below), STRIPE * below])


def _draw_limits(panel: Axes, annotations: list[dict[str, Any]]) -> None:
    """A constant limit is left out if it is so far away that the signal would look flat beside it."""
    import numpy as np
    from matplotlib.collections import LineCollection

    (start, end), (low, high) = panel.dataLim.intervalx, panel.dataLim.intervaly
    reach = max(high - low, 0.1 * abs(high))
    near = {limit for own in annotations for limit in own["limits"] if low - reach <= limit <= high + reach}
    if near:
        panel.hlines(sorted(near), start, end, LIMIT_COLOUR, "dashed", linewidths=1, zorder=1)
    for curve in (curve for own in annotations for curve in own["curves"]):
        points = np.array([curve["t"], curve["values"]], dtype=float).T
        colour = LIMIT_COLOUR if curve["is_limit"] else REFERENCE_COLOUR
        panel.add_collection(LineCollection([points], colors=colour, linestyles="dashed", linewidths=1, zorder=1))
    panel.autoscale_view()


def _draw_signal(panel: Axes, name: str, tables: Mapping[str, Table], signals: Mapping[str, Any]) -> None:
    for table in tables.values():
        panel.plot(table["t"], table[name].reshape(len(table["t"]), -1))
    if len(panel.lines) <= MOST_NAMED:
        _stripe_coinciding(list(panel.lines), panel.dataLim.height)
    annotations = [own for key, own in signals.items() if name in (key, key.split("[")[0])]
    _draw_limits(panel, annotations)
    panel.set_title(_titled(name, annotations[0]["unit"] if annotations else None), parse_math=False)


def plot(tables: Mapping[str, Table], names: tuple[str, ...], annotations: Mapping[str, Any]) -> Figure:
    """A panel for each signal, with a line for each table. `annotations` is what `trajectory.json` holds."""
    import matplotlib.pyplot as plt

    first: Mapping[str, Any] = next(iter(tables.values())) if tables else {}
    names = names or tuple(dict.fromkeys(key.split("[")[0] for key in first if key != "t" and "(" not in key))
    columns = min(2, max(1, len(names)))
    rows = max(1, math.ceil(len(names) / columns))
    figure, grid = plt.subplots(rows, columns, sharex=True, squeeze=False, figsize=(4.5 * columns, 2.2 * rows))
    for panel, name in zip(grid.flat, names):
        _draw_signal(panel, name, tables, annotations["signals"])
    for panel in grid.flat[len(names) :]:
        panel.remove()
    for panel in grid.flat[max(0, len(names) - columns) : len(names)]:
        panel.set_xlabel(_titled("t", annotations["time_unit"]), parse_math=False)
        panel.tick_params(labelbottom=True)
    if 1 < len(tables) == len(grid[0, 0].lines) <= MOST_NAMED:
        for text in grid[0, 0].legend(grid[0, 0].lines, list(tables), fontsize="small").get_texts():
            text.set_parse_math(False)
    figure.set_layout_engine("constrained")
    return figure
