"""The report's plots. They hold no name of a user's, so nothing in them needs escaping."""

import io
from collections.abc import Mapping, Sequence
from typing import Any

from grainprint.extras import require

# Okabe and Ito's colours, which stay apart for colour-blind readers.
_COLOURS = ("#0072b2", "#d55e00", "#009e73", "#cc79a7", "#e69f00", "#56b4e9")
_DASHES = ("-", "--", ":")


def new_figure(width: float = 7.2, height: float = 4.0) -> Any:
    """Raises MissingExtraError without matplotlib."""
    figure = require("matplotlib.figure", "plots", "plotting").Figure
    return figure(figsize=(width, height), layout="constrained")


def encode(figure: Any, image_format: str) -> bytes:
    image = io.BytesIO()
    figure.savefig(image, format=image_format, dpi=130)
    return image.getvalue()


def named_against_bytes(report: Mapping[str, Any]) -> Any:
    figure = new_figure()
    axes, total = figure.subplots(), report["codes"][0]["queries"]
    last = report["max_bytes"]
    for index, code in enumerate(report["codes"]):
        points = code["named_against_bytes"] or [[last, 0]]
        sizes, counts = zip([points[0][0], 0], *points, [last, code["named"]], strict=True)
        label = f"{code['code']}: {code['named']} named, median {code['median_bytes']:,.0f} bytes"
        axes.step(sizes, counts, where="post", color=_COLOURS[index], lw=2, label=label)
    if points := report["paper"]["named_against_bytes"]:
        label = "Valsesia et al. 2015: fixed length, no framing, no same-model floor"
        axes.plot(*zip(*points, strict=True), "o--", color="#555555", ms=3, lw=1.2, label=label)
    axes.axhline(total, color="#999999", lw=0.8)
    axes.set_xscale("log", base=2)
    axes.xaxis.set_major_formatter(lambda size, _: _size_label(size))
    axes.set(xlabel="Bytes sent for a photo", ylabel=f"Photos named, of {total}")
    axes.set_ylim(0, total * 1.04)
    axes.yaxis.get_major_locator().set_params(integer=True)
    _tidy(axes)
    figure.legend(loc="outside upper left", frameon=False, fontsize=9)
    return figure


def roc_curves(rows: Sequence[Mapping[str, Any]]) -> Any:
    """Both kinds side by side, a line for each row's `method`."""
    figure = new_figure(10.4, 3.6)
    pairs, searches = figure.subplots(1, 2)
    for index, row in enumerate(rows):
        dashes, colour = divmod(index, len(_COLOURS))
        style = {"color": _COLOURS[colour], "ls": _DASHES[dashes % len(_DASHES)], "clip_on": False}
        pairs.plot(*zip(*row["pair_roc"], strict=True), label=row["method"], **style)
        searches.plot(*zip(*row["search_roc"], strict=True), **style)
    # Linear up to the first false alarm, so that a rate of zero has a place.
    least = 1 / max(10, *(row["impostor_pairs"] for row in rows))
    pairs.set_xscale("symlog", linthresh=10 ** -len(str(round(1 / least) - 1)), linscale=0.4)
    pairs.set(xlabel="False positive rate (pairs)", ylabel="True positive rate")
    searches.set(xlabel="False acceptance rate (searches)", ylabel="True detection rate")
    for axes in (pairs, searches):
        axes.set(xlim=(0, 1), ylim=(0, 1.02))
        _tidy(axes)
    figure.legend(loc="outside right upper", frameon=False, fontsize=8)
    return figure


def _tidy(axes: Any) -> None:
    axes.grid(color="#e5e5e5")
    axes.spines[["top", "right"]].set_visible(False)


def _size_label(size: float) -> str:
    return f"{size:.0f} B" if size < 1024 else f"{size / 1024:.0f} KB"
