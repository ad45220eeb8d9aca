"""Remake the figures and numbers of the paper."""

from pathlib import Path
from typing import Annotated

import typer
from typer import Option

from torchdelfi.cli.main import run

app = typer.Typer(add_completion=False, pretty_exceptions_enable=False, rich_markup_mode=None)


@app.command()
def reproduce(
    out: Annotated[Path, Option(metavar="DIR")] = Path("runs/paper"),
    quick: Annotated[bool, Option("--quick", help="Tiny sizes, to see that it runs.")] = False,
) -> None:
    """Remake the figures and numbers of Alsing, Wandelt and Feeney (2018). Running it again resumes."""
    from paper.reproduction import QUICK, Paper, Sizes

    typer.echo(Paper(out, QUICK if quick else Sizes()).reproduce())
    typer.echo(f"Wrote {out}")


if __name__ == "__main__":
    run(app)
