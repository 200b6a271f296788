"""``igops inspect``."""

from pathlib import Path
from typing import Annotated

import typer

from igops.cli.facts import (
    Facts,
    counted,
    data_facts,
    decibels,
    input_facts,
    statistics_facts,
    system_facts,
    user_table,
)
from igops.cli.options import Holds, LayoutOptions, SystemOptions, Users, kinds_held
from igops.cli.output import print_facts, print_table, progress, say
from igops.io import Recording, read_system
from igops.io.deepmimo import is_scenario
from igops.io.folders import folder_files
from igops.io.formats import Contents
from igops.io.inputs import UnknownSystemError, open_input
from igops.io.readers import open_pilots, open_source
from igops.io.statistics import holds_statistics, stored_statistics
from igops.io.system import System
from igops.io.tracker import holds_tracker, stored_tracker

_MOST_ROWS = 40


def _list_variables(contents: Contents) -> None:
    rows = [[v.name or "(the array)", v.size_text, v.dtype.name] for v in contents.variables.values()]
    rows += [[name, "", "text"] for name in contents.texts]
    rows += [[name, "", what] for name, what in contents.skipped.items()]
    more = [[f"and {len(rows) - _MOST_ROWS} more", "", ""]] * (len(rows) > _MOST_ROWS)
    print_table("", ["Variable", "Shape", "Type"], rows[:_MOST_ROWS] + more, left=3)


def _reading(source: Contents | Path, kinds: list[str], system: System, layout: LayoutOptions) -> Facts:
    if isinstance(source, Contents) and [v.leaf for v in source.variables.values()] == ["pilots"]:
        _, users, subcarriers = open_pilots(source.path).shape
        return [("Read", f"pilots of {counted(users, 'user')} on {counted(subcarriers, 'subcarrier')}")]
    try:
        opened = open_input(source, kinds, system, **layout.keywords())
        data, facts = opened.data, input_facts(opened)
    except UnknownSystemError as error:
        data, facts = error.data, [*data_facts(error.data), ("To learn", error)]
    if isinstance(data, Recording):
        facts.insert(1, ("Mean power", f"{decibels(data._power())} dB"))
    return facts


def inspect(
    file: Annotated[Path, typer.Argument(metavar="FILE", help="Data, statistics, a TOML system, or a folder.")],
    *,
    users: Users = None,
    system: SystemOptions,
    holds: Holds = None,
    layout: LayoutOptions,
) -> None:
    """Show what a file holds and how it will be read."""
    if file.suffix.lower() == ".toml":
        print_facts(system_facts(read_system(file)))
        return
    source = open_source(file, **layout.keywords())
    if isinstance(source, Path) and is_scenario(source):
        say(f"{file}: a DeepMIMO scenario")
    elif isinstance(source, Path):
        say(f"{file}: a folder. Its files in order: {', '.join(p.name for p in folder_files(source))}")
    elif holds_statistics(source):
        statistics = stored_statistics(source)
        say(f"{file}: statistics, {source.format}")
        say()
        print_facts(system_facts(statistics.uplink) + statistics_facts(statistics))
        say()
        print_table("", *user_table(statistics), left=0)
        return
    elif holds_tracker(source):
        tracker = stored_tracker(source)
        say(f"{file}: a tracker, {source.format}")
        say()
        seen = f"{counted(tracker.snapshots, 'snapshot')}, about {1e3 * tracker.snapshot_interval:g} ms apart"
        print_facts([*system_facts(tracker.uplink), ("Tracked", seen)])
        return
    else:
        series = (
            source.series
            and f"{counted(len(source.series), 'file')}, {source.series[0].name} to {source.series[-1].name}: "
        )
        say(f"{file}: {series or ''}{source.format}")
        say()
        _list_variables(source)
    say()
    with progress("Reading"):
        facts = _reading(source, kinds_held(holds), system.described(users), layout)
    print_facts(facts)
