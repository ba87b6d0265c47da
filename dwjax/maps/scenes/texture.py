"""The variation within blocks, which a coarse pass over their means cannot see.

Let S be the field's spectrum, B the transfer function of a block's mean, and H that of the mean
followed by the spline that interpolates it. A cell then varies about its block's mean with the
variance ∫ S (1 - B²), and an interpolated draw lacks the spectrum S (1 - H²). Both need S only at
short wavelengths, where Welch's estimate from the data's first differences gives it.
"""

from typing import NamedTuple

import numpy as np

from dwjax.maps.scenes.tiling import rising

_SEGMENT = 6  # blocks. Longer segments resolve lower frequencies, and fewer of them are averaged.


class Texture(NamedTuple):
    """A stationary field that completes an interpolated draw.

    Attributes:
        variance: The variance of a cell about its block's mean.
        stencil: The field is white noise convolved with this.
        support: The effective number of cells that it was measured on.
    """

    variance: float
    stencil: np.ndarray
    support: float

    def draw(self, shape: tuple[int, ...], generator: np.random.Generator) -> np.ndarray:
        """One draw of the field."""
        from scipy.signal import fftconvolve

        white = generator.standard_normal(np.add(shape, self.stencil.shape) - 1)
        return fftconvolve(white, self.stencil, mode="valid")


def measure_texture(values: np.ndarray, block: int) -> Texture | None:
    """The texture of a window with gaps, or `None` if no two observed cells are neighbours."""
    from scipy.ndimage import distance_transform_cdt

    steps = np.stack([np.diff(values, axis=0)[:, :-1], np.diff(values, axis=1)[:-1]])
    if not steps.size:
        return None
    height, width = (min(_SEGMENT * block, size) for size in steps.shape[1:])
    down, across = steps.shape[1] // height, steps.shape[2] // width

    def segments(maps: np.ndarray) -> np.ndarray:
        cut = maps[:, : down * height, : across * width]
        return cut.reshape(2, down, height, across, width).swapaxes(2, 3)

    # The taper falls to zero at the gaps as well as at a segment's edges, to prevent leakage.
    depths = np.stack([distance_transform_cdt(np.pad(~np.isnan(step), 1)) for step in steps])
    hann = np.outer(np.hanning(height + 2)[1:-1], np.hanning(width + 2)[1:-1])
    taper = segments(rising(depths[:, 1:-1, 1:-1] / block)) * hann
    energy = np.sum(taper**2, axis=(1, 2, 3, 4))
    if not energy.all():
        return None
    power = np.abs(np.fft.fft2(segments(np.nan_to_num(steps)) * taper)) ** 2
    of_steps = np.tensordot(1 / energy, power.sum(axis=(1, 2)), 1)

    cycles = np.array(np.meshgrid(np.fft.fftfreq(height), np.fft.fftfreq(width), indexing="ij"))
    differencing = np.sum(4 * np.sin(np.pi * cycles) ** 2, axis=0)
    spectrum = np.divide(of_steps, differencing, out=0 * of_steps, where=differencing > 0)
    mean = np.prod(np.sinc(block * cycles) / np.sinc(cycles), axis=0)
    stencil = np.fft.ifft2(np.sqrt(spectrum * (1 - mean**10))).real  # A cubic B-spline's is B⁴.
    variance = float(np.mean(spectrum * (1 - mean**2)))
    return Texture(variance, np.fft.fftshift(stencil), float(energy.min()))
