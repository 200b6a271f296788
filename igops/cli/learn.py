"""``igops learn``."""

import time
from pathlib import Path
from typing import Annotated

import numpy as np
import typer

from igops import mimo
from igops.cli.facts import input_facts, statistics_facts, user_table
from igops.cli.options import Holds, LayoutOptions, SystemOptions, Users, kinds_held
from igops.cli.output import announce, print_facts, print_table, progress, say, task_bar, wall_seconds
from igops.errors import InputError
from igops.io import load_statistics, save_statistics
from igops.io.atomic import check_outputs
from igops.io.inputs import open_input
from igops.io.readers import open_source, source_files
from igops.io.writers import check_writable
from igops.mimo.learning.effort import learning_seconds


def learn(
    training: Annotated[
        Path, typer.Argument(metavar="TRAINING", help="File or folder of channels or received signals.")
    ],
    *,
    output: Annotated[
        Path, typer.Option("--output", "-o", metavar="FILE", help="Statistics to write: .npz, .mat or .h5.")
    ],
    kind: Annotated[
        str | None, typer.Option("--kind", metavar="KIND", help="auto (default), columns, beams or paper.")
    ] = None,
    columns_per_user: Annotated[int | None, typer.Option(metavar="N", help="Most unknowns for a user.")] = None,
    noise_variance: Annotated[
        float | None, typer.Option(metavar="POWER", help="Of the training data, linear. Default: measured.")
    ] = None,
    snapshots: Annotated[int | None, typer.Option(metavar="N", help="Use only the first N snapshots.")] = None,
    update: Annotated[
        Path | None, typer.Option(metavar="FILE", help="Earlier statistics to add these snapshots to.")
    ] = None,
    weight: Annotated[
        float | None, typer.Option(metavar="SHARE", help="With --update: the new snapshots' share, up to 1.")
    ] = None,
    clip: Annotated[bool, typer.Option("--clip", help="Drop paths that arrive after the last tap.")] = False,
    keep_scale: Annotated[
        bool, typer.Option("--keep-scale", help="Keep path loss; do not scale users' paths to unit power.")
    ] = False,
    users: Users = None,
    system: SystemOptions,
    holds: Holds = None,
    layout: LayoutOptions,
) -> None:
    """Learn the users' statistics from channels or from received pilots."""
    started = time.perf_counter()
    described = system.described(users)
    check_writable(output)
    earlier = None if update is None else load_statistics(update)
    if earlier is None and weight is not None:
        raise InputError("--weight is the share of new snapshots in an update. Give --update too.")
    if earlier is not None:
        described.check_agrees(earlier.uplink)
        if kind not in (None, "auto", earlier.kind) or columns_per_user not in (None, earlier.columns_per_user):
            raise InputError("An update keeps the kind and the columns per user. Leave those options out.")
    with progress("Reading"):
        uplink = earlier.uplink if earlier else None
        how_read = layout.keywords() | {"snapshots": snapshots}
        contents = open_source(training, **how_read)
        check_outputs([output], [*source_files(contents), update, *described.files])
        source = open_input(contents, kinds_held(holds), described, uplink, **how_read)
    data = source.training(snapshots, clip=clip, normalize=not keep_scale)
    count, sent = data[source.holds].shape[0], np.ndim(data.get("pilots", 0))
    how = {"from_pilots": source.holds == "received", "changing": sent == 3}
    seconds = learning_seconds(source.uplink, count, earlier.kind if earlier else kind or "auto", **how)
    announce(wall_seconds(seconds), "Fewer --snapshots would shorten it." * (count > 100))
    with task_bar() as report:
        data |= {"noise_variance": noise_variance, "progress": report}
        if earlier:
            statistics = earlier.update(weight=weight, **data)
        else:
            statistics = mimo.learn(source.uplink, kind=kind or "auto", columns_per_user=columns_per_user, **data)
    save_statistics(output, statistics)

    facts = input_facts(source)
    if isinstance(source.data, mimo.Multipath):
        facts.append(("Scale", "as in the file" if keep_scale else "each user at unit mean power"))
    print_facts(facts + statistics_facts(statistics))
    say()
    print_table("", *user_table(statistics), left=0)
    say()
    say(f"Wrote {output} in {time.perf_counter() - started:.1f} s.")
