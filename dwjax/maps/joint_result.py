"""The predictions of several variables."""

import os
import textwrap
from collections.abc import Iterator, Mapping
from dataclasses import dataclass, replace
from typing import TYPE_CHECKING

from dwjax.data.fields import Fields
from dwjax.data.kinds import Data
from dwjax.maps.questions import Numbers
from dwjax.maps.result import Prediction

if TYPE_CHECKING:
    import xarray as xr


@dataclass(frozen=True, repr=False, eq=False)
class Predictions(Mapping[str, Prediction]):
    """Maps each variable's name to its `Prediction`. Draws with the same index belong together."""

    fields: Fields
    each: tuple[Prediction, ...]

    def __getitem__(self, name: str) -> Prediction:
        self.fields[name]  # which explains a name that is not there
        return self.each[self.fields.names.index(name)]

    def __iter__(self) -> Iterator[str]:
        return iter(self.fields)

    def __len__(self) -> int:
        return len(self.each)

    @property
    def warnings(self) -> tuple[str, ...]:
        """Reasons to doubt any of them."""
        return tuple(
            dict.fromkeys(message for variable in self.each for message in variable.warnings)
        )

    def to_xarray(self, *, quantiles: Numbers = (), thresholds: Numbers = ()) -> "xr.Dataset":
        """One Dataset, with names such as `red_mean`, `red_sd`, `red_draws` and `red_observed`."""
        import xarray as xr

        parts = {
            name: prediction.to_xarray(quantiles=quantiles, thresholds=thresholds)
            for name, prediction in self.items()
        }
        arrays = {f"{n}_{key}": array for n, part in parts.items() for key, array in part.items()}
        attrs = next(iter(parts.values())).attrs | {"warnings": "\n".join(self.warnings)}
        if any(variable.transform for variable in self.each):
            attrs["transform"] = "\n".join(
                f"{n}: {variable.transform or 'none'}" for n, variable in self.items()
            )
        if choices := [
            f"{name}\n{variable.choice}" for name, variable in self.items() if variable.choice
        ]:
            attrs["choice"] = "\n\n".join(choices)
        return xr.Dataset(arrays, attrs=attrs)

    def save(
        self, path: str | os.PathLike[str], *, quantiles: Numbers = (), thresholds: Numbers = ()
    ) -> None:
        """Write `to_xarray()` in any of the formats of `Prediction.save`."""
        from dwjax.io.write import write_maps

        dataset = self.to_xarray(quantiles=quantiles, thresholds=thresholds)
        write_maps(dataset, self.each[0].places, path)

    def __repr__(self) -> str:
        lines = [
            f"{name}:\n{textwrap.indent(repr(replace(variable, warnings=())), '  ')}"
            for name, variable in self.items()
        ]
        return "\n".join(lines + [f"warning: {message}" for message in self.warnings])


def as_result(data: Data, each: list[Prediction]) -> Prediction | Predictions:
    """What a user gets for these data, from a prediction for each variable."""
    return Predictions(data, tuple(each)) if isinstance(data, Fields) else each[0]


def each_prediction(result: Prediction | Predictions) -> list[Prediction]:
    """The inverse of `as_result`."""
    return list(result.each) if isinstance(result, Predictions) else [result]


def with_warnings(
    result: Prediction | Predictions, warnings: tuple[str, ...]
) -> Prediction | Predictions:
    """The same, with these warnings in place of its own."""
    each = [replace(variable, warnings=warnings) for variable in each_prediction(result)]
    return replace(result, each=tuple(each)) if isinstance(result, Predictions) else each[0]
