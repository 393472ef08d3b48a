"""Commands and their options. Heavy imports wait until a command runs, so help is instant."""

import sys
from pathlib import Path
from typing import Annotated

import typer

from ntkstop import __version__

app = typer.Typer(
    help="When to stop training and how wide to build, with no validation set.",
    add_completion=False,
    no_args_is_help=True,
    pretty_exceptions_enable=False,
    context_settings={"help_option_names": ["-h", "--help"]},
)


def _file_option(text: str, *names: str) -> typer.models.OptionInfo:
    option: typer.models.OptionInfo = typer.Option(
        *names, help=text, rich_help_panel="If the file is misread", show_default=False
    )
    return option


def _search_option(text: str) -> typer.models.OptionInfo:
    option: typer.models.OptionInfo = typer.Option(help=text, rich_help_panel="The search")
    return option


def _print_version(asked: bool) -> None:
    if asked:
        print(__version__)
        raise typer.Exit


@app.callback()
def _options(
    version: Annotated[
        bool, typer.Option("--version", callback=_print_version, help="Print the version.")
    ] = False,
) -> None:
    pass


@app.command()
def width(
    file: Annotated[
        str,
        typer.Argument(
            help="CSV, text, Excel, Parquet, NumPy, JSON Lines, ARFF or LIBSVM; - for stdin."
        ),
    ],
    target: Annotated[
        list[str] | None,
        typer.Option(
            help="The column to predict: a name, a position from 1, first or last (the default). "
            "Repeat for more."
        ),
    ] = None,
    classes: Annotated[
        bool, typer.Option("--classes", help="The target's numbers are classes, as text is.")
    ] = False,
    drop: Annotated[
        list[str] | None, typer.Option(help="A column to leave out. Repeat for more.")
    ] = None,
    group: Annotated[
        str | None, typer.Option(help="A column that tells which rows belong together. No input.")
    ] = None,
    json: Annotated[bool, typer.Option("--json", help="Print one JSON object.")] = False,
    plot: Annotated[Path | None, typer.Option(help="Draw the candidates to this file.")] = None,
    save: Annotated[
        Path | None, typer.Option(help="Write the program to this new file, such as train.py.")
    ] = None,
    model: Annotated[
        str | None,
        _search_option(
            "mlp (the default): two hidden layers. module:function: your make(inputs, width, "
            "outputs). net: the paper's network. rff: random Fourier features."
        ),
    ] = None,
    widths: Annotated[str | None, _search_option("Those to try, as in 32,64,128.")] = None,
    rule: Annotated[str, _search_option("adaptive or paper.")] = "adaptive",
    noise_sd: Annotated[
        float | None, _search_option("σ in the target's units, if you know it.")
    ] = None,
    activation: Annotated[
        str, _search_option("For mlp and net: relu, tanh, softplus, silu or gelu.")
    ] = "relu",
    gamma: Annotated[
        float | None, _search_option("For rff: γ in exp(−γ‖x − x′‖²); by default 1 / inputs.")
    ] = None,
    refine: Annotated[int, _search_option("Widths for each step of the grid.")] = 1,
    max_width: Annotated[int | None, _search_option("The widest to try.")] = None,
    rank: Annotated[
        int | None, _search_option("That of the kernel's approximation, for many rows.")
    ] = None,
    seed: Annotated[int, _search_option("Fixes the initialization.")] = 0,
    device: Annotated[str, _search_option("cpu, cuda, cuda:1, mps, …")] = "cpu",
    separator: Annotated[str | None, _file_option("The character between cells.")] = None,
    decimal: Annotated[str | None, _file_option("The decimal mark: . or ,")] = None,
    encoding: Annotated[str | None, _file_option("Such as utf-8 or cp1252.")] = None,
    header: Annotated[
        bool | None, _file_option("Whether the first row holds names.", "--header/--no-header")
    ] = None,
    sheet: Annotated[str | None, _file_option("The Excel sheet's name.")] = None,
    day_first: Annotated[
        bool | None, _file_option("How to read 01/02/2024.", "--day-first/--month-first")
    ] = None,
    missing: Annotated[
        list[str] | None, _file_option("A value that stands for missing, as -999. Repeat for more.")
    ] = None,
    skip_row: Annotated[
        list[int] | None, _file_option("A row of the file to leave out. Repeat for more.")
    ] = None,
    keep_rows: Annotated[
        bool, _file_option("Keep rows that look like totals or a second table.", "--keep-rows")
    ] = False,
) -> None:
    """Recommend a width for a table, and print a program that trains it and predicts."""
    from ntkstop.cli.request import Request, parsed_widths
    from ntkstop.cli.width import run

    reading = {
        "target": target or "last",
        "classes": classes or None,
        "drop": drop or None,
        "group": group,
        "separator": separator,
        "decimal": decimal,
        "encoding": encoding,
        "header": header,
        "sheet": sheet,
        "day_first": day_first,
        "missing": missing or None,
        "skip_rows": skip_row or None,
        "keep_rows": keep_rows or None,
    }
    request = Request(
        file,
        {name: value for name, value in reading.items() if value is not None},
        model=model or ("net" if rule == "paper" else "mlp"),
        rule=rule,
        widths=None if widths is None else parsed_widths(widths),
        noise_sd=noise_sd,
        activation=activation,
        gamma=gamma,
        refine=refine,
        max_width=max_width,
        rank=rank,
        seed=seed,
        device=device,
    )
    run(request, json, plot, save)


@app.command()
def demo(seed: Annotated[int, typer.Option(min=0, help="Fixes the data and weights.")] = 0) -> None:
    """Pick a width, train and stop on generated data, beside the usual alternatives."""
    from ntkstop.cli.demo import run

    run(seed)


def main() -> None:
    for stream in (sys.stdout, sys.stderr):
        if hasattr(stream, "reconfigure"):
            # A terminal that is not UTF-8 must not turn a σ or a column name into a crash.
            stream.reconfigure(errors="backslashreplace")
    try:
        app()
    except (ValueError, MemoryError, FloatingPointError, OSError, ModuleNotFoundError) as error:
        from ntkstop.cli.terminal import printable

        sys.exit(f"Error: {printable(str(error) or type(error).__name__)}")
