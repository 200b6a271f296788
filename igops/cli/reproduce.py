"""``igops reproduce``: the paper's figures, their numbers, and a report on its claims."""

from pathlib import Path
from typing import Annotated

import typer

from igops.cli.evaluate import Channels, Scheduler, Seed, Workers, open_channels, progress_bar
from igops.cli.options import LayoutOptions, SystemOptions, Users
from igops.cli.output import announce, print_table, say, wall_seconds


def reproduce(
    channels: Channels = None,
    *,
    output: Annotated[Path, typer.Option("--output", "-o", help="The folder to write.", metavar="FOLDER")],
    quick: Annotated[
        bool, typer.Option("--quick/--full", help="Quick scores a few snapshots. Full scores the paper's 200.")
    ] = True,
    clip: Annotated[
        bool | None,
        typer.Option(
            "--clip/--no-clip",
            help="Drop paths later than the last tap. Default: wherever the channels hold paths.",
            show_default=False,
        ),
    ] = None,
    users: Users = None,
    seed: Seed = 0,
    workers: Workers = None,
    scheduler: Scheduler = None,
    system: SystemOptions,
    layout: LayoutOptions,
) -> None:
    """Draw the paper's results figures, and report which of its claims hold."""
    from igops.experiments import paper
    from igops.experiments.paper import plan
    from igops.experiments.paper.claims import verdict_word
    from igops.experiments.paper.report import summary

    source = open_channels(channels, system, layout)
    if users is None:
        users = source.system.settings.get("users", paper.default_users(source))
    uplink = source.default_uplink(users)
    size = uplink.users * uplink.antennas * uplink.subcarriers
    announce(wall_seconds((plan.QUICK if quick else plan.FULL).seconds * size / plan.SIZE, workers))
    with progress_bar("Reproducing") as report:
        claims = paper.reproduce(
            output,
            source,
            full=not quick,
            uplink=uplink,
            clip=clip,
            seed=seed,
            workers=workers,
            scheduler=scheduler,
            progress=report,
        )
    rows = [
        [
            claim.claim,
            verdict_word(claim.held),
            verdict_word(claim.held_by_default) if claim.measured_by_default else "",
        ]
        for claim in claims
    ]
    print_table("", ["Claim", "Paper's settings", "Default step"], rows, left=3)
    say()
    say(summary(claims))
    say(f"Report: {output / paper.REPORT}")
