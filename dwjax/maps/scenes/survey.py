"""The first look at a tile: what the coarse pass needs of it, and how far it can fill by itself."""

import hashlib
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from dwjax._runtime.remedies import remedy
from dwjax.data.encoding import fill_value_warnings, missing_advice, zero_warnings
from dwjax.io.rasters.scene import Cells
from dwjax.maps.fill.filling import MOST_VALUES
from dwjax.maps.scenes.options import TileOptions
from dwjax.maps.scenes.scale import ValueRange
from dwjax.maps.scenes.tiling import Tile, rising

# The variation within blocks, which a coarse pass over their means cannot see.
#
# Let S be the field's spectrum, B the transfer function of a block's mean, and H that of the mean
# followed by the spline that interpolates it. A cell then varies about its block's mean with the
# variance ∫ S (1 - B²), and an interpolated draw lacks the spectrum S (1 - H²). Both need S only at
# short wavelengths, where Welch's estimate from the data's first differences gives it.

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


# The first look at a tile: what the coarse pass needs of it, and how far it can fill by itself.

_LEAST_REACH = 4  # blocks, because nearer to the data the coarse pass cannot follow them


@dataclass(frozen=True)
class Patch:
    """A tile of one layer, with the windows of the data and of the region that it reads."""

    tile: Tile
    block: int
    cells: Cells
    region: Cells | None

    def read(self) -> tuple[np.ndarray, np.ndarray, list[str]]:
        """The values, the cells that the result covers, and any reasons to doubt the values."""
        values, doubts = self.cells.read()
        if (infinite := np.isinf(values)).any():
            row, column = np.argwhere(infinite)[0] + [part.start for part in self.tile.window]
            raise ValueError(
                f"The cell in row {row:,} and column {column:,} is infinite. To treat such cells "
                f"as missing, {missing_advice().format(remedy('np.inf', shell='inf'))}."
            )
        if self.region is None:
            return values, np.ones(values.shape, bool), doubts
        return values, np.nan_to_num(self.region.read()[0]) != 0, doubts

    def wanted(self, values: np.ndarray, region: np.ndarray, options: TileOptions) -> np.ndarray:
        """The cells of the window that the tile predicts."""
        return (np.isnan(values) | (not options.keeps_data)) & region & (self.tile.weights() > 0)

    @property
    def core(self) -> tuple[slice, ...]:
        """The tile's core, as a part of its window."""
        return tuple(
            slice(span.start - span.window.start, span.stop - span.window.start)
            for span in self.tile
        )

    def coarse_share(self, values: np.ndarray) -> np.ndarray:
        """For each cell of the window, the weight of the coarse pass against the tile's own fill.

        A tile can fill a cell if the nearest data are much closer than its reach: the distance to
        the data that its window leaves out, or if less, the width of the data that it has.
        """
        from scipy.ndimage import distance_transform_edt, uniform_filter

        gaps = np.isnan(values)
        count = values.size - np.count_nonzero(gaps)
        if self.tile.is_whole:
            return np.full(values.shape, float(count == 0))
        if count <= MOST_VALUES or np.nanmin(values) == np.nanmax(values):
            return np.ones(values.shape)
        sight = np.minimum.outer(*(span.sight() for span in self.tile))
        reach = np.minimum(np.maximum(sight, self.tile.rows.margin), np.sqrt(count))
        reach = np.maximum(reach, _LEAST_REACH * self.block)
        fraction = np.clip(distance_transform_edt(gaps) / reach - 0.5, 0, 1)
        if not fraction.any():
            return fraction
        for _ in range(2):  # A distance has kinks, which would show as lines in the map.
            fraction = uniform_filter(fraction, int(reach.min()) // 4 * 2 - 1, mode="nearest")
        return rising(fraction).round(12)


@dataclass(frozen=True)
class Survey:
    """What a tile holds.

    Attributes:
        digest: A hash of its values and its region, by which a resumed run knows them.
        corner: The row and the column of the first block that its core touches.
        totals: For each of those blocks, the sum of the core's observed values, their number, and
            the number of its cells that are in the region.
        num_gaps: The cells of its core that are to be filled.
        needs_coarse: Whether the coarse pass has any weight in it.
        texture: The texture of its data, if it has any.
        doubts: Reasons to doubt its values.
        value_range: Their extremes and their bounds.
    """

    digest: str
    corner: tuple[int, ...]
    totals: np.ndarray
    num_gaps: int
    needs_coarse: bool
    texture: Texture | None
    doubts: list[str]
    value_range: ValueRange


def survey(patch: Patch, options: TileOptions) -> Survey:
    """Read a tile's window, and summarise it."""
    values, region, doubts = patch.read()
    gaps, block = np.isnan(values), patch.block
    digest = hashlib.sha256(np.where(gaps, np.inf, values).tobytes() + region.tobytes())
    core, rates = values[patch.core], values / options.units_per_value
    totals = np.stack([np.nan_to_num(rates[patch.core]), ~np.isnan(core), region[patch.core]])
    for axis, span in enumerate(patch.tile, 1):
        firsts = np.unique(np.arange(span.start, span.stop) // block, return_index=True)[1]
        totals = np.add.reduceat(totals, firsts, axis)
    wanted = patch.wanted(values, region, options)
    return Survey(
        digest.hexdigest(),
        tuple(span.start // block for span in patch.tile),
        totals,
        int(np.count_nonzero((wanted & gaps)[patch.core])),
        bool(wanted.any() and patch.coarse_share(values)[wanted].any()),
        None if patch.tile.is_whole else measure_texture(rates, block),
        doubts
        + fill_value_warnings(core, missing_advice())
        + zero_warnings(core, patch.cells.variable),
        options.range_of(values),
    )
