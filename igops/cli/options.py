"""Options that several commands share: the system, and the layout of a file."""

import dataclasses
import functools
import inspect
from collections.abc import Callable
from dataclasses import dataclass
from pathlib import Path
from typing import Annotated, Any, get_type_hints

import typer

from igops.errors import InputError
from igops.io.system import System

_SPLITS = ("ic-siga", "ic-iga", "iga", "siga", "mmse")


def _system(help: str, metavar: str) -> Any:
    return typer.Option(help=help, metavar=metavar, rich_help_panel="System", show_default=False)


def _layout(help: str, metavar: str) -> Any:
    return typer.Option(help=help, metavar=metavar, rich_help_panel="File layout", show_default=False)


Users = Annotated[int | None, _system("Number of users. Default: from the channels or the pilots.", "N")]
Pilots = Annotated[str | None, _system("File of pilots: (user, subcarrier), or with snapshots first.", "FILE[:NAME]")]
PilotAxes = Annotated[str | None, _system("Order of axes in the file of pilots.", "AXES")]
Holds = Annotated[str | None, _layout("channels or received, where the file does not show which.", "WHAT")]
VariableName = Annotated[str | None, _layout("Variable to read, or REAL,IMAGINARY.", "NAME")]
Axes = Annotated[str | None, _layout("Order of axes, such as antenna,subcarrier,snapshot.", "AXES")]
AntennaOrder = Annotated[str | None, _layout("row-major (default), column-major, quadriga or sionna.", "ORDER")]


def chosen_split(name: str | None) -> str | None:
    """Return the split that ``--split`` names, or ``None`` for the default."""
    name = None if name is None or name.lower() == "auto" else name.lower()
    if name not in (None, *_SPLITS):
        raise InputError(f"Unknown split {name!r}. Choose {', '.join(_SPLITS)}, or leave it out.")
    return name


def kinds_held(holds: str | None) -> list[str]:
    """Return what a file of training data may hold, given ``--holds``."""
    if holds not in (None, "channels", "received"):
        raise typer.BadParameter(f"--holds must be channels or received, not {holds!r}.")
    return [holds] if holds else ["channels", "received"]


@dataclass(frozen=True)
class SystemOptions:
    """The system's options, apart from ``--users``, which some commands repeat."""

    system: Annotated[Path | None, _system("TOML file that describes the system.", "FILE")] = None
    array: Annotated[str | None, _system("Rows x columns. Default: from the file, or 8x16.", "RxC")] = None
    spacing: Annotated[str | None, _system("Vertical,horizontal spacing in wavelengths.", "V,H")] = None
    polarizations: Annotated[int | None, _system("Elements at each position: 1 or 2.", "N")] = None
    subcarriers: Annotated[
        str | None, _system("A count, ranges such as -60..-1,1..60, or a file of indices.", "SPEC")
    ] = None
    subcarrier_order: Annotated[str | None, _system("ascending (default), centered or fft.", "ORDER")] = None
    subcarrier_spacing: Annotated[float | None, _system("In hertz. Default: 30000.", "HZ")] = None
    fft_size: Annotated[int | None, _system("Default: 2048, doubled until the subcarriers fit.", "N")] = None
    cyclic_prefix: Annotated[int | None, _system("In samples. Default: 144, doubled with that default.", "N")] = None
    fine_factors: Annotated[str | None, _system("Grid oversampling. Default: 2,2,2.", "R,C,D")] = None
    users_per_root: Annotated[int | None, _system("Users who share a Zadoff-Chu root.", "N")] = None
    srs_comb: Annotated[int | None, _system("Use 5G sounding signals on this comb: 2, 4 or 8.", "N")] = None
    pilots: Pilots = None
    pilot_axes: PilotAxes = None

    def described(self, users: int | None = None) -> System:
        """Return the system file's settings, with these options laid over them."""
        options = dataclasses.asdict(self)
        comb = options.pop("srs_comb")
        srs = None if comb is None else {"comb": comb}
        return System.from_options(options.pop("system"), users=users, srs=srs, **options)


@dataclass(frozen=True)
class RecordingOptions:
    """How to read a recording."""

    variable: VariableName = None
    axes: Axes = None
    antenna_order: AntennaOrder = None
    tones: Annotated[str | None, _layout("Take only these of the file's tones, such as 0..575.", "RANGES")] = None
    raw: Annotated[str | None, _layout("A grid with no header: complex64, complex128 or int16.", "TYPE")] = None
    shape: Annotated[str | None, _layout("Of a raw slot: antenna=4,symbol=14,subcarrier=3276.", "AXES")] = None
    symbol: Annotated[str | None, _layout("Take these symbols of a raw slot, from 0.", "RANGES")] = None
    slots: Annotated[str | None, _layout("Take these slots of a raw file, such as 3..999/40.", "RANGES")] = None

    def keywords(self) -> dict[str, Any]:
        """Return the options as the readers of ``igops.io`` take them."""
        return {name: None if value == [] else value for name, value in dataclasses.asdict(self).items()}


@dataclass(frozen=True)
class LayoutOptions(RecordingOptions):
    """How to read a recording, or paths."""

    user_antenna: Annotated[int | None, _layout("Which antenna of each user to take, from 0.", "N")] = None
    station: Annotated[int | None, _layout("Which base station of a ray-traced scene, from 0.", "N")] = None
    points: Annotated[str | None, _layout("DeepMIMO users, by their points' numbers.", "RANGES")] = None
    route: Annotated[
        list[str] | None, _layout("A DeepMIMO user's stops: points 10:250, or x,y:x,y. Repeatable.", "STOPS")
    ] = None


def expand_groups(command: Callable[..., Any]) -> Callable[..., Any]:
    """Turn each parameter of ``command`` that is a dataclass into one option for each of its fields."""
    hints = get_type_hints(command, include_extras=True)
    groups = {name: hint for name, hint in hints.items() if dataclasses.is_dataclass(hint)}
    parameters: list[inspect.Parameter] = []
    for name, parameter in inspect.signature(command, eval_str=True).parameters.items():
        members = inspect.signature(hints[name]).parameters.values() if name in groups else [parameter]
        parameters += [member.replace(kind=inspect.Parameter.KEYWORD_ONLY) for member in members]

    @functools.wraps(command)
    def expanded(**values: Any) -> Any:
        built = {
            name: hints[name](**{field.name: values.pop(field.name) for field in dataclasses.fields(group)})
            for name, group in groups.items()
        }
        return command(**values, **built)

    expanded.__signature__ = inspect.Signature(parameters)  # type: ignore[attr-defined]
    expanded.__annotations__ = {parameter.name: parameter.annotation for parameter in parameters}
    return expanded
