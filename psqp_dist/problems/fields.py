"""The picture of a true and a predicted field."""

from typing import TYPE_CHECKING

from psqp_dist.problems.base import Array

if TYPE_CHECKING:
    from matplotlib.figure import Figure


def plot_fields(
    figure: "Figure",
    true: Array,
    predicted: Array,
    labels: str,
    extent: tuple[float, float, float, float] = (0, 1, 0, 1),
    **first: Array,
) -> None:
    """Panels for the named fields `first`, then for both solutions and their difference."""
    panels = {**first, "true": true, "predicted": predicted, "error": predicted - true}
    for axes, (title, field) in zip(figure.subplots(1, len(panels)), panels.items(), strict=True):
        limits = (true.min(), true.max()) if title == "predicted" else (None, None)
        image = axes.imshow(field.T, origin="lower", extent=extent, clim=limits, aspect="auto")
        axes.set(title=title, xlabel=labels[0], ylabel=labels[1])
        figure.colorbar(image, location="bottom").ax.locator_params(nbins=3)
