"""Tells a picture of data from one of empty axes."""

import numpy as np
from matplotlib import image


def shows_data(file):
    """Axes, labels and grids are grey, and a legend's keys are small. Data come in colour."""
    colours = image.imread(file)[..., :3]
    return bool(np.mean(np.ptp(colours, axis=-1) > 0.05) > 0.003)
