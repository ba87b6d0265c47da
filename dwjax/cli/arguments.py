"""The commands and their flags."""

import argparse
from collections.abc import Callable
from typing import NoReturn

from dwjax.cli import commands
from dwjax.cli.covariates import add_covariates
from dwjax.cli.expressions import add_family
from dwjax.cli.reading import add_averages, add_places, add_reading, add_region
from dwjax.cli.windows import windows
from dwjax.inference.adjust.adjust import METHODS
from dwjax.inference.likelihoods import CHOICES
from dwjax.maps.scenes.tiling import SMALLEST_TILE


class _Parser(argparse.ArgumentParser):
    def error(self, message: str) -> NoReturn:
        self.exit(2, f"dwjax: error: {message}\nSee `{self.prog} --help`.\n")


def parser() -> argparse.ArgumentParser:
    """The parser. Its result's `command` takes that result and a console, and gives the output."""
    top = _Parser(
        prog="dwjax",
        description="Calibrated Bayesian inference for gridded random fields with gaps.",
        allow_abbrev=False,
    )
    choices = top.add_subparsers(required=True, metavar="COMMAND")

    def command(function: Callable[..., str]) -> argparse.ArgumentParser:
        about = function.__doc__
        # No abbreviations, because a new flag would break the scripts that used them.
        subparser = choices.add_parser(
            function.__name__, help=about, description=about, allow_abbrev=False
        )
        subparser.set_defaults(command=function)
        subparser.add_argument(
            "--seed", type=_whole(0, 2**63 - 1), default=0, metavar="N", help="default: 0"
        )
        subparser.add_argument(
            "--plot", metavar="FILE", help="save a figure, as .png, .pdf or .svg"
        )
        subparser.add_argument("--json", action="store_true", help="print the result as JSON")
        subparser.add_argument("--quiet", action="store_true", help="show no progress")
        subparser.add_argument("--traceback", action="store_true", help="show where an error arose")
        return subparser

    fill, infer, predict, demo = map(
        command, (commands.fill, commands.infer, commands.predict, commands.demo)
    )
    for subparser in (infer, demo):
        subparser.add_argument("--out", metavar="FILE", help="save the posterior, as NetCDF")
    add_reading(infer)
    _add_model(infer.add_argument_group("the model").add_argument)
    add_family(infer, "none")
    add_covariates(infer)
    _add_sampling(infer.add_argument_group("computing").add_argument)
    _add_prediction(predict.add_argument)
    add_reading(fill)
    _add_map(fill.add_argument)
    fill.add_argument(
        "--trend",
        type=lambda text: text if text == "auto" else _degree(text),
        default="auto",
        metavar="DEGREE",
        help="of the polynomial mean, or none; by default 0 and 1 are tried",
    )
    _add_transform(fill.add_argument, "auto")
    add_family(fill, "auto")
    about = "fill a raster of classes, or one with a colour table, as if it held quantities"
    fill.add_argument("--as-numbers", action="store_true", help=about)
    add_region(fill)
    for subparser in (predict, fill):
        add_places(subparser)
        _add_questions(subparser.add_argument_group("further maps").add_argument)
        add_averages(subparser)
        add_covariates(subparser, at_targets=True)
    _add_windows(command(windows))
    _add_tiles(fill)
    return top


def _add_windows(subparser: argparse.ArgumentParser) -> None:
    def cells(text: str) -> int | list[int]:
        each = list(map(_whole(1), text.split(",")))
        return each if len(each) > 1 else each[0]

    add = subparser.add_argument
    add("--out", metavar="FILE", help="save the maps, as NetCDF, GeoTIFF (.tif), CSV or GeoPackage")
    about = "the side of a window, or one per axis as in 32,64; default: 64"
    add("--size", type=cells, default=64, metavar="CELLS", help=about)
    add("--step", type=cells, metavar="CELLS", help="between windows; default: half of --size")
    add_reading(subparser)
    _add_kernel_and_trend(subparser.add_argument_group("the model").add_argument)
    add_covariates(subparser)


def _add_kernel_and_trend(add: Callable[..., object]) -> None:
    add(
        "--kernel",
        default="matern",
        help="matern (default), exponential, squared_exponential, rational_quadratic, nugget, "
        "anisotropic, coregional, multivariate_matern, gneiting and advected, joined by + and *, "
        'as in "anisotropic(matern(nu=1.5), angle=0) + nugget". '
        "A parameter that is given is fixed",
    )
    add(
        "--trend",
        type=_degree,
        default=0,
        metavar="DEGREE",
        help="of the polynomial mean (default: 0), or none for a mean known to be zero",
    )


def _add_transform(add: Callable[..., object], default: str) -> None:
    names = {"none": None, "log": "log", "logit": "logit"}
    names |= {"auto": "auto"} if default == "auto" else {}

    def one(text: str) -> str | float | None:
        try:
            return names[text] if text in names else float(text)
        except ValueError:
            choices = f"{', '.join(names)} or a power such as 0.5"
            raise argparse.ArgumentTypeError(f"give {choices}, not {text!r}") from None

    def each(text: str) -> object:
        return list(map(one, text.split(","))) if "," in text else one(text)

    about = (
        f"{', '.join(names)} or a Box-Cox power; for several variables, one or a list such as "
        f"log,none; default: {default}"
    )
    add("--transform", type=each, default=default, help=about)


def _add_model(add: Callable[..., object]) -> None:
    _add_kernel_and_trend(add)
    add(
        "--replicates",
        type=lambda text: int(text) if text.removeprefix("-").isdecimal() else text,
        metavar="AXIS",
        help="the name or number of an axis along which the fields are independent",
    )
    _add_transform(add, "none")
    add(
        "--prior",
        action="append",
        default=[],
        metavar="NAME=PRIOR",
        help='as in "rho=gamma(5, 1)" or "rho,sigma=pc_prior(10, 2, 0.05, 0.05)"; may be repeated',
    )
    add("--taper", default="auto", help="auto (default), none, hann, tukey[:SHARE] or edge[:SHARE]")
    add(
        "--prewhiten",
        choices=list(commands.PREWHITEN),
        default="auto",
        help="auto (default) is yes unless --taper is given",
    )
    add("--likelihood", choices=CHOICES, default="auto", help="default: auto")
    add("--adjustment", choices=[*METHODS, "none"], default="auto", help="default: auto")


def _add_sampling(add: Callable[..., object]) -> None:
    add("--init", type=_named_values, metavar="VALUES", help="starting values, as in rho=3,nu=1")
    counts = {
        "chains": "the number of chains",
        "samples": "draws kept from each chain",
        "warmup": "iterations of tuning before them",
        "simulations": "simulated fields behind the adjustment",
    }
    for name, about in counts.items():
        add(
            f"--{name}",
            dest=f"num_{name}",
            type=int,
            default=argparse.SUPPRESS,
            metavar="N",
            help=about,
        )


def _add_map(add: Callable[..., object]) -> None:
    add(
        "--out",
        metavar="FILE",
        help="save the mean, sd and draws, as NetCDF, GeoTIFF (.tif), CSV or GeoPackage (.gpkg)",
    )
    add("--draws", type=_whole(0), default=20, metavar="N", help="joint draws to keep; default: 20")


def _add_questions(add: Callable[..., object]) -> None:
    each = {"action": "append", "type": float, "default": []}
    add("--quantile", metavar="Q", help="add a map of this quantile; may be repeated", **each)
    about = "add the chance of a value, and of any average, above this one; may be repeated"
    add("--exceedance", metavar="VALUE", help=about, **each)


def _add_tiles(fill: argparse.ArgumentParser) -> None:
    fill.set_defaults(draws=None)  # so that tiles can have a default of their own
    fill.add_argument(
        "--values-only",
        action="store_true",
        help="write just the filled values, in the input's own bands, type, scale and colours",
    )
    about = (
        "A large file is filled in tiles. Any of these asks for that, and for no draws by default."
    )
    tiles = fill.add_argument_group("whole scenes", about)
    tiles.add_argument(
        "--tile", type=_whole(SMALLEST_TILE), metavar="N", help="a tile's side; default: 1024"
    )
    add = tiles.add_mutually_exclusive_group().add_argument
    add(
        "--workers",
        type=_whole(1),
        metavar="N",
        help="processes; default: one for each core or GPU",
    )
    add("--scheduler", metavar="ADDRESS", help="that of a running Dask cluster")


def _add_prediction(add: Callable[..., object]) -> None:
    add("file", metavar="POSTERIOR", help="a file from `dwjax infer --out`, which holds the data")
    _add_map(add)
    add(
        "--target",
        choices=["observation", "latent"],
        default="observation",
        help="observation (default) includes the nugget, and latent leaves it out",
    )


def _degree(text: str) -> int | None:
    return None if text == "none" else _whole(0)(text)


def _whole(least: int, most: float = float("inf")) -> Callable[[str], int]:
    def convert(text: str) -> int:
        if not (text.isdecimal() and least <= int(text)):
            raise argparse.ArgumentTypeError(f"give a whole number from {least}, not {text!r}")
        if int(text) > most:
            raise argparse.ArgumentTypeError(f"give at most {most}")
        return int(text)

    return convert


def _named_values(text: str) -> dict[str, float]:
    try:
        pairs = (pair.split("=") for pair in text.split(","))
        return {name.strip(): float(value) for name, value in pairs}
    except ValueError:
        raise argparse.ArgumentTypeError(f"write values as in rho=3,nu=1, not {text!r}") from None
