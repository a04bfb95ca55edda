"""What all figures share: sizes, colours and labels."""

from __future__ import annotations

import io
import textwrap
from collections.abc import Callable, Collection, Sequence
from contextvars import ContextVar
from typing import Any, NamedTuple

import matplotlib.figure
from matplotlib.colors import to_hex
from matplotlib.lines import Line2D

from simstudy.core.errors import InputError
from simstudy.io.messages import argument

WIDTH = 7.2  # inches: a journal's two columns
TITLE = 0.22
INK, FAINT, BAND, HIGHLIGHT = "#222222", "#8a8a8a", "#e3e3e3", "#fff1b8"
# Ten colours that stay apart under the common colour-vision deficiencies (Petroff 2021).
COLOURS = [to_hex(colour) for colour in matplotlib.color_sequences["petroff10"]]
_MARKERS = "os^Dv<>PX*hp"
_DASHES = ("-", (0, (4, 1.5)), (0, (1, 1)), (0, (5, 1, 1, 1)))
LONGEST_LABEL = 32
BESIDE: dict[str, Any] = {"loc": "upper left", "bbox_to_anchor": (1.02, 1), "borderaxespad": 0}

_TICKS = {"labelsize": 7, "major.size": 2.5, "major.width": 0.6, "major.pad": 2}
SETTINGS: Any = {
    "font.size": 7.5,
    "axes.titlesize": 7.5,
    "axes.labelsize": 7.5,
    "figure.titlesize": 9.5,
    "figure.labelsize": 7.5,
    "legend.fontsize": 7,
    "legend.frameon": False,
    "axes.spines.top": False,
    "axes.spines.right": False,
    "axes.linewidth": 0.6,
    "axes.titley": 1.0,  # spares the search for a place
    "axes.formatter.useoffset": False,
    "axes.formatter.limits": (-4, 5),
    **{f"{axis}tick.{key}": value for axis in "xy" for key, value in _TICKS.items()},
    "text.usetex": False,
    "text.parse_math": True,
    "pdf.fonttype": 42,  # journals refuse type 3
}


class Form(NamedTuple):
    """A `plain` figure has no title, star, band or verdict, as a journal wants it."""

    plain: bool = False
    width: float = WIDTH

    @classmethod
    def of(cls, plain: bool, width: float | None) -> Form:
        if width is not None and not (isinstance(width, int | float) and 3 <= width <= 30):
            raise InputError(f"{argument('width')} is in inches, from 3 to 30, not {width!r}")
        return cls(bool(plain), width or WIDTH)

    @property
    def is_narrow(self) -> bool:
        return self.width < 5.5

    def filled(self, text: str, letters: int) -> str:
        """In lines that would have so many letters at the usual width."""
        return literal(textwrap.fill(text, int(letters * self.width / WIDTH)))


_USUAL = Form()
FORM = ContextVar("form", default=_USUAL)


class Figure(matplotlib.figure.Figure):
    """Shows itself in a notebook, though pyplot does not know of it."""

    heading = ""  # the title, even where it is not drawn

    def _repr_png_(self) -> bytes:
        self.savefig(buffer := io.BytesIO(), format="png", dpi=130)
        return buffer.getvalue()


def new_figure(height: float, title: str = "", *, fixed: bool = False) -> Figure:
    """A `fixed` one has its axes placed by `place_axes`."""
    form = FORM.get()
    height += title_room(title) - TITLE
    figure = Figure(figsize=(form.width, height), layout=None if fixed else "constrained")
    figure.heading = title
    if title and not form.plain:
        figure.suptitle(form.filled(title, 92), y=1 - 0.08 / height if fixed else None)
    return figure


def title_room(title: str) -> float:
    """In inches. A figure's height allows for `TITLE`."""
    form = FORM.get()
    return 0.0 if form.plain else TITLE + 0.16 * form.filled(title, 92).count("\n")


def place_axes(figure: Figure, left: float, bottom: float, width: float, height: float) -> Any:
    """In inches."""
    across, up = figure.get_size_inches()
    return figure.add_axes((left / across, bottom / up, width / across, height / up))


def literal(text: str) -> str:
    """Dollar signs would open a formula."""
    return text.replace("$", r"\$")


def short(text: str, most: int = LONGEST_LABEL) -> str:
    half = most // 2
    return literal(text if len(text) <= most else f"{text[:half]}\u2026{text[1 - half :]}")


class Look(NamedTuple):
    colour: str
    marker: str
    dashes: Any
    own: bool
    label: str

    @property
    def line(self) -> dict[str, Any]:
        width = 2.2 if self.own else 1.2
        return {
            "color": self.colour,
            "linestyle": self.dashes,
            "linewidth": width,
            "zorder": 3 + self.own,
        }


def looks(
    methods: Sequence[str], own: Collection[str], label_of: Callable[[str], str] = str
) -> dict[str, Look]:
    """A look for each method of a study. Where there are more methods than colours, those that
    share an estimator of tau2 share its colour, and the rule after it picks marker and dashes."""
    few, own = len(methods) <= len(COLOURS), () if FORM.get().plain else own
    parts = {name: (name, "") if few else name.partition("+")[::2] for name in methods}
    families = list(dict.fromkeys(family for family, _ in parts.values()))
    rules = list(dict.fromkeys(["", *(rule for _, rule in parts.values())]))
    found = {}
    for name, (family, rule) in parts.items():
        lap, colour = divmod(families.index(family), len(COLOURS))
        step = rules.index(rule)
        marker = colour if few else step + 5 * lap
        dashes = _DASHES[(max(0, step - 1) + lap) % len(_DASHES)]
        label = "\u2605 " * (name in own) + short(label_of(name))
        found[name] = Look(
            COLOURS[colour], _MARKERS[marker % len(_MARKERS)], dashes, name in own, label
        )
    return found


def legend_columns(shown: Sequence[Look]) -> int:
    longest = max(len(look.label) for look in shown)
    return max(1, int((FORM.get().width - 0.5) / (0.42 + 0.057 * longest)))


def legend_height(shown: Sequence[Look]) -> float:
    """In a narrow figure, that of the row which the legend has to itself."""
    return 0.135 * -(-len(shown) // legend_columns(shown)) + 0.05


def legend(
    owner: Any, shown: Sequence[Look], *, lines: bool = True, markers: bool = True, **options: Any
) -> None:
    """A legend on an axes or a figure, with the user's own methods in bold."""
    if FORM.get().is_narrow:  # the owner is then a row of its own
        options = {"loc": "center", "ncols": legend_columns(shown), "columnspacing": 1}
    hidden: dict[str, Any] = {} if lines else {"linestyle": ""}
    handles = [
        Line2D([], [], **look.line | hidden, marker=look.marker * markers, markersize=4)
        for look in shown
    ]
    labels = [look.label for look in shown]
    box = owner.legend(handles, ["-"] * len(shown), handlelength=2.6, labelspacing=0.3, **options)
    box.set_in_layout(not FORM.get().is_narrow)
    # Set afterwards, for matplotlib drops a label that starts with an underscore.
    for text, label, look in zip(box.get_texts(), labels, shown, strict=True):
        text.set(text=label, fontweight="bold" if look.own else "normal")
