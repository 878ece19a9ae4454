"""What a reader would see on a drawn figure."""

from itertools import combinations

from matplotlib.backends.backend_agg import FigureCanvasAgg


def visible_texts(figure):
    texts = []
    for ax in figure.axes:
        texts += [ax.title, *ax.texts, *(ax.get_legend().get_texts() if ax.get_legend() else [])]
        for axis in (ax.xaxis, ax.yaxis):
            low, high = sorted(axis.get_view_interval())
            ticks = [
                tick for tick in (*axis.get_major_ticks(), *axis.get_minor_ticks()) if low <= tick.get_loc() <= high
            ]
            texts += [axis.label, axis.offsetText, *(label for tick in ticks for label in (tick.label1, tick.label2))]
    return [text for text in texts if text.get_visible() and text.get_text().strip()]


def flaws(figure):
    """List the labels that overlap each other or leave the page."""
    FigureCanvasAgg(figure).draw()
    boxes = [(text.get_text(), text.get_window_extent().padded(-1)) for text in visible_texts(figure)]
    page = figure.bbox.padded(1)
    cut = [f"{text!r} is cut off" for text, box in boxes if not (page.contains(*box.min) and page.contains(*box.max))]
    return cut + [f"{a!r} overlaps {b!r}" for (a, one), (b, other) in combinations(boxes, 2) if one.overlaps(other)]
