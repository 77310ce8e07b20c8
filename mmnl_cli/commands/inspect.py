"""mmnl inspect"""

import click

from mmnl_cli.commands import model_options, options, terminal
from mmnl_cli.commands.model_options import FILE
from mmnl_cli.commands.output import Output
from mmnl_cli.errors import UsageError
from mmnl_cli.logs.options import LogOptions


@click.command()
@click.argument("paths", metavar="MODEL|LOG...", nargs=-1, required=True, type=FILE)
@click.option(
    "--type", "types", metavar="ID", multiple=True, help="List this type's favourite items. Repeatable."
)
@click.option("--similar-items", metavar="ITEM", help="List the items that the same types like.")
@click.option("--similar-types", metavar="ID", help="List the types with the same tastes.")
@click.option("--utilities", is_flag=True, help="List every item's utility, for each --type or for all.")
@click.option(
    "--top",
    metavar="N",
    type=click.IntRange(min=1),
    help="The length of lists.  [default: 10; 3 for a factor's ends]",
)
@model_options.plot_option
@options.output_options
@options.log_options
@terminal.verbosity_options
def inspect(
    paths: tuple[str, ...],
    types: tuple[str, ...],
    similar_items: str | None,
    similar_types: str | None,
    utilities: bool,
    top: int | None,
    plot: str | None,
    output: Output,
    log_options: LogOptions,
) -> None:
    """Show what is in a model or a log, and whether to trust it.

    \b
    Examples:
      mmnl inspect visits.csv
      mmnl inspect model.parquet --plot model.png
      mmnl inspect model.parquet --type alice
    """
    from mmnl_cli.commands import reports
    from mmnl_cli.evaluation import model_profile
    from mmnl_cli.model import Model

    asked: dict[str, object] = {"--utilities": utilities, "--type": types and not utilities}
    asked |= {"--similar-items": similar_items, "--similar-types": similar_types}
    if len(views := [flag for flag, given in asked.items() if given]) > 1:
        raise UsageError(f"{' and '.join(views)} each give a table of their own. Ask for one at a time.")
    model_options.check_files(output, paths, plot, log_options.rejects)
    if (file := model_profile.model_file(paths)) is None:
        if views:
            raise UsageError(
                f"{views[0]} looks into a model, and {paths[0]} is not one. Make one with mmnl fit."
            )
        _inspect_log(paths, log_options, plot, output)
        return

    model = Model.load(file)
    if utilities:
        output.write(model_profile.utilities(model, types or None))
    elif types:
        output.write(model_profile.favourites(model, types, top or 10))
    elif similar_items:
        output.write(model_profile.similar(model, "item", similar_items, top or 10))
    elif similar_types:
        output.write(model_profile.similar(model, "type", similar_types, top or 10))
    else:
        reports.write(output, model_profile.describe_model(model, top or 3), reports.of_model)
    if plot:
        from mmnl_cli.evaluation import plots

        plots.save(plots.of_model(model), plot)


def _inspect_log(paths: tuple[str, ...], log_options: LogOptions, plot: str | None, output: Output) -> None:
    from mmnl_cli.commands import reports
    from mmnl_cli.evaluation.log_profile import LogProfile

    profile = LogProfile.of(paths, log_options)
    reports.write(output, profile.figures(), reports.of_log)
    if plot:
        from mmnl_cli.evaluation import plots

        plots.save(plots.of_log(profile), plot)
