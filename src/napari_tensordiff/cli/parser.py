"""The subcommands and their flags."""

import argparse
import re
import textwrap
from collections.abc import Callable, Sequence
from itertools import takewhile
from pathlib import Path
from typing import Any, NoReturn

from ..io.exporting import ENDINGS
from ..models import MODELS

_LISTS = ("--spacing", "--noise", "--factor")
_NUMBERS = re.compile(r"[.,]*\d[\d.,]*([eE][-+]?\d+,?)?")
_INPUT = "an image file, a folder of slices, or a zarr store or URL"
_OUTPUT = "the result; its ending chooses the format: " + ", ".join(ENDINGS.values())


class _Parser(argparse.ArgumentParser):
    def error(self, message: str) -> NoReturn:
        self.exit(2, f"tensordiff: error: {message}; see `{self.prog} --help`.\n")


class _Version(argparse.Action):
    def __call__(self, parser: argparse.ArgumentParser, *unused: Any, **more: Any) -> None:
        from .. import __version__

        print(f"tensordiff {__version__}")
        parser.exit()


def build_parsers() -> tuple[argparse.ArgumentParser, dict[str, Any]]:
    """The top-level parser, and that of each command."""
    parser = _Parser(prog="tensordiff", description="Structure-tensor PDE denoising of images of any size.")
    parser.add_argument("--version", action=_Version, nargs=0, help="show the version and exit")
    commands = parser.add_subparsers(dest="command", required=True, metavar="COMMAND")
    for name, module, summary, groups in _COMMANDS:
        command = commands.add_parser(
            name,
            help=summary,
            description=f"{summary[0].upper()}{summary[1:]}.",
            formatter_class=argparse.RawDescriptionHelpFormatter,
        )
        command.set_defaults(command=name, module=module)
        for add in (*groups, _messages):
            add(command)
    return parser, dict(commands.choices)


def parse(argv: Sequence[str]) -> argparse.Namespace:
    """The options, with `command` and the `module` that has a function of that name."""
    parser, commands = build_parsers()
    if argv and argv[0] in commands:  # only on its own does a subcommand take flags between its paths
        _check_commas(commands[argv[0]], argv[1:])
        return commands[argv[0]].parse_intermixed_args(argv[1:])
    return parser.parse_args(argv or ["--help"])


def _check_commas(command: argparse.ArgumentParser, words: Sequence[str]) -> None:
    """Refuse a list of numbers with spaces in it. Its last number would be taken for the output folder."""
    words = [part for word in words for part in (word.split("=", 1) if word.startswith("--") else [word])]
    for at, word in enumerate(words):
        flag = next((flag for flag in _LISTS if len(word) > 3 and flag.startswith(word)), None)
        numbers = list(takewhile(_NUMBERS.fullmatch, words[at + 1 :])) if flag else []
        complete = flag != "--spacing" or "," in "".join(numbers[:1]).strip(",")
        if len(numbers) > 1 and not (complete and Path(numbers[1]).exists()):  # a folder may have such a name
            joined = ",".join(number.strip(",") for number in numbers)
            command.error(f"{flag} takes commas and no spaces, as in {flag} {joined}")


def _keyword(text: str) -> str:
    """Spell the name of a method or format in lower case and with hyphens."""
    return text.lower().replace("_", "-")


def _listed(kind: Callable[[str], Any], example: str, words: tuple[str, ...] = ()) -> Callable[[str], Any]:
    """A parser of numbers with commas between them. One of `words`, or a single number, stands alone."""

    def parse(text: str) -> Any:
        try:
            values = (text.lower(),) if text.lower() in words else tuple(map(kind, text.split(",")))
        except ValueError:
            raise argparse.ArgumentTypeError(f"{text!r} is not like {example}") from None
        return values[0] if len(values) == 1 else values

    return parse


def _spacing(text: str) -> tuple[float, ...]:
    steps = _listed(float, "2,0.5,0.5")(text)
    return steps if isinstance(steps, tuple) else (steps,)


def _messages(command: argparse.ArgumentParser) -> None:
    add = command.add_argument_group("messages").add_argument
    add("-q", "--quiet", action="store_true", help="show no notes and no progress")
    add("--debug", action="store_true", help="show the traceback of an error")


def _input(command: argparse.ArgumentParser) -> None:
    command.add_argument("input", metavar="IN", help=_INPUT)


def _output(command: argparse.ArgumentParser) -> None:
    command.add_argument("output", metavar="OUT", help=_OUTPUT)


def _geometry(command: argparse.ArgumentParser) -> None:
    add = command.add_argument_group("input, in place of what the file says").add_argument
    add("--axes", metavar="ZYX", help="a letter of TCZYXS for each axis; S is RGB, C is measured channels")
    add("--spacing", type=_spacing, metavar="2,0.5,0.5", help="the step along each spatial axis, in order")
    help = "the number or name of one image of several; denoise, calibrate and info also take 'all'"
    add("--series", metavar="N", help=help)


def _overwrite(command: Any) -> None:
    command.add_argument("--overwrite", action="store_true", help="replace OUT once the new one is complete")


def _workers(command: Any) -> None:
    command.add_argument("--workers", type=int, metavar="N", help="threads (default: one for each core)")


def _writing(command: argparse.ArgumentParser) -> None:
    group = command.add_argument_group("output")
    group.add_argument(
        "--dtype", type=str.lower, metavar="float32", help="of the result; 'same' is the input's, rounded"
    )
    group.add_argument("--ome-version", choices=("0.5", "0.4"), default="0.5", help="of an OME-Zarr result")
    help = "pack the chunks of an OME-Zarr result into fewer, larger files"
    group.add_argument("--sharded", action="store_true", help=help)
    help = "write lower levels; in OME-TIFF, with compressed tiles (default: OME-Zarr, and large OME-TIFF)"
    group.add_argument("--pyramid", action=argparse.BooleanOptionalAction, help=help)
    _overwrite(group)


def _temporal(command: Any) -> None:
    command.add_argument("--temporal", action="store_true", help="work along time too, not frame by frame")


def _coupling(command: Any) -> None:
    help = "let the channels along C share their edges, as RGB always does (default: apart)"
    command.add_argument("--couple-channels", action=argparse.BooleanOptionalAction, help=help)


def _method(command: argparse.ArgumentParser) -> None:
    group = command.add_argument_group("denoising")
    one_of, add = group.add_mutually_exclusive_group().add_argument, group.add_argument
    one_of(
        "--method",
        type=_keyword,
        choices=("auto", "fitted", *MODELS),
        metavar="NAME",
        help="auto (default) or fitted, which are the same, or a model from below",
    )
    one_of("--recipe", metavar="R.json", help="repeat a saved recipe, or that of an earlier result")
    add("--set", action="append", default=[], metavar="NAME=VALUE", help="fix a parameter of the model")
    add("--strength", type=float, default=1.0, metavar="1", help="larger is smoother; 0 changes nothing")
    help = "the noise's standard deviation, or one for each channel (default: measured)"
    add("--noise", type=_listed(float, "12 or 12,30"), metavar="SIGMA", help=help)
    _temporal(group)
    help = "denoise the channels along C together, or apart (default: the data decide)"
    group.add_argument("--couple-channels", action=argparse.BooleanOptionalAction, help=help)
    add("--remove-hot-pixels", action="store_true", help="replace single far too bright or dark pixels")
    rows = (f"{name:<21}{', '.join(f.name for f in model.settings())}" for name, model in MODELS.items())
    command.epilog = "models, and their parameters for --set:\n" + textwrap.indent("\n".join(rows), "  ")


def _denoise(command: argparse.ArgumentParser) -> None:
    command.add_argument("inputs", nargs="+", metavar="IN", help=_INPUT)
    command.add_argument("output", metavar="OUT", help=f"{_OUTPUT}; or a folder, for a batch")


def _resources(command: argparse.ArgumentParser) -> Any:
    group = command.add_argument_group("large data")
    add = group.add_argument
    add("--memory", metavar="2GB", help="the most that a process may use (default: half of the machine's)")
    _workers(group)
    add("--scheduler", metavar="ADDRESS", help="run on this dask.distributed cluster")
    return group


def _running(command: argparse.ArgumentParser) -> None:
    add = _resources(command).add_argument
    help = "the overlap of blocks in pixels, or 'exact' (default: derived)"
    add("--halo", type=_listed(int, "16 or exact", ("exact",)), metavar="N", help=help)
    add("--dry-run", action="store_true", help="show the plan and an estimate of the time; write nothing")
    add = command.add_argument_group("further results").add_argument
    help = "write only this part of the result, in its place; pixels count from 0, without the last"
    add("--region", metavar="Y=0:256,X=64:320", help=help)
    add(
        "--uncertainty",
        action="store_true",
        help="also write each pixel's expected error, as OUT_uncertainty",
    )
    add = command.add_argument_group("batches and experiments").add_argument
    add("--format", type=_keyword, choices=ENDINGS, help="of the results in the folder OUT (default: zarr)")
    add("--shared-recipe", action="store_true", help="calibrate on the first input, and treat all alike")
    help = "with --series all: give each image its own recipe (default: one for all that were acquired alike)"
    add("--calibrate-each", action="store_true", help=help)


def _calibrate(command: argparse.ArgumentParser) -> None:
    command.add_argument("output", nargs="?", metavar="OUT", help="a .json file (default: print the recipe)")


def _inpaint(command: argparse.ArgumentParser) -> None:
    command.add_argument("mask", metavar="MASK", help="an image that is not zero where data are missing")


def _magnify(command: argparse.ArgumentParser) -> None:
    factor = _listed(int, "2, 4,1,1 or isotropic", ("isotropic",))
    help = "a whole number (default: 2), one for each spatial axis, or 'isotropic'"
    command.add_argument("--factor", type=factor, default=2, metavar="N", help=help)


def _flow(command: argparse.ArgumentParser) -> None:
    add = command.add_argument
    add("--time", type=float, default=40.0, metavar="40", help="larger gives longer streaks")
    add("--normalize", action="store_true", help="draw the direction only, not the speed")
    add("--seed", type=int, default=0, metavar="0", help="chooses the noise that is drawn out")


def _demo(command: argparse.ArgumentParser) -> None:
    command.add_argument("folder", nargs="?", default="demo", metavar="FOLDER", help="default: demo")


_APPLICATION = (_geometry, _writing, _resources)
_COMMANDS = (
    (
        "denoise",
        "denoising",
        "remove the noise from images",
        (_denoise, _method, _geometry, _writing, _running),
    ),
    (
        "calibrate",
        "denoising",
        "measure the noise and give the recipe that denoise would follow",
        (_input, _calibrate, _overwrite, _workers, _method, _geometry),
    ),
    ("info", "opening", "show what is understood of a file", (_input, _geometry)),
    (
        "inpaint",
        "applications",
        "fill the masked pixels",
        (_input, _inpaint, _output, _temporal, _coupling, *_APPLICATION),
    ),
    (
        "magnify",
        "applications",
        "enlarge without staircases",
        (_input, _output, _magnify, _coupling, *_APPLICATION),
    ),
    ("flow", "applications", "draw a vector field as streaks", (_input, _output, _flow, *_APPLICATION)),
    ("demo", "demo", "denoise a generated volume and save a picture of it", (_demo,)),
)
