"""Numbers that stand for missing cells although nothing declares them."""

from collections.abc import Sequence

import numpy as np

_NINES = [99, 99.9, 99.99, 999, 999.9, 999.99, 9999, 9999.9, 9999.99, 99999, 999999, 9999999]
_CUSTOMARY = np.array([*_NINES, *np.negative(_NINES), -32768, -32767, 32767, 65535, -(2**31)])
_ENORMOUS = 1e19
_IN_MEMORY = "set it to NaN"
_PRINTED_PRECISION = 1e-6  # of a float32 shown to seven digits
# A customary value is reported if its distance from the nearest other value is more than this
# share of the range of those others.
_GAP = 0.2


def without_values(values: np.ndarray, missing: float | Sequence[float]) -> np.ndarray:
    """The values with NaN in place of those listed."""
    for value in np.atleast_1d(np.asarray(missing, dtype=float)):
        # A whole number is stored exactly; -99.9 and 1e36 may have been through float32.
        exact = value.is_integer() and abs(value) < _ENORMOUS
        matches = np.isclose(values, value, rtol=0 if exact else _PRINTED_PRECISION, atol=0)
        values = np.where(matches, np.nan, values)
    return values


def fill_value_warnings(values: np.ndarray, remedy: str = _IN_MEMORY) -> list[str]:
    """A message for each extreme value that looks like a code for a missing cell.

    "{}" in `remedy` stands for the value.
    """
    rest = values[np.isfinite(values)]
    messages = []
    for extreme in (np.min, np.max) if rest.size else ():
        value = extreme(rest)
        customary = np.isclose(value, _CUSTOMARY, rtol=_PRINTED_PRECISION, atol=0).any()
        if not customary and abs(value) < _ENORMOUS:
            continue
        others = rest[rest != value]
        # Percentiles, so that a second fill value in a few cells does not hide the first.
        spread = np.ptp(np.percentile(others, [1, 99])) if others.size else np.inf
        gap = np.abs(others - value).min(initial=np.inf)
        if gap > _GAP * spread and (customary or gap > 0.9 * abs(value)):
            messages.append(
                f"{rest.size - others.size:,} cell(s) hold {value:.8g}, far from the other values. "
                f"If that marks a missing cell, {remedy.format(f'{value:.8g}')}; it was read as "
                "data."
            )
            rest = others
    return messages
