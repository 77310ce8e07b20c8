"""Print, as JSON, what a program can rely on in the installed `mmnl`.

At a release, save this as `interface_VERSION.json`. `test_interface.py` holds every later version to it.
"""

import inspect
import json
import shlex
import tempfile
from contextlib import chdir
from pathlib import Path

import click
import polars as pl

import mmnl_cli
from mmnl_cli.commands.main import mmnl

INPUTS = {
    "groups.csv": "type,group\nt01,north\nt02,north\nt03,south\n",
    "long.csv": "type,case,item,chosen,price,weight,time\na,1,x,1,2,1,5\na,1,y,0,3,1,5\n",
    "wide.csv": "type,choice,price.x,price.y\na,x,2,3\n",
    "till.csv": "type,item,time,basket,amount\na,x,2026-01-05,1,2\nb,y,2026-01-06,2,3\n",
    "events.csv": "type,time,event,item\na,1,view,x|y\na,2,buy,x\nb,3,view,x|y\n",
}
TILL_LINES, SALES, CHAIN = (
    shlex.quote(str(Path(__file__).resolve().parents[2] / "sample_data" / name))
    for name in ("till_lines.csv", "weekly_sales.csv", "chain.csv.gz")
)
SOUP = "soup.model.parquet --revenues soups.parquet"

# In order, since each may read what an earlier one wrote. Every file that appears is described.
COMMAND_LINES = [
    "simulate --types 12 --items 8 --rank 1 --observations 4000 --assortment-size 4 --prices"
    " --no-purchase-rate 0.3 --truth truth.model.parquet --revenues revenues.parquet -o log.parquet",
    "split log.parquet --train train.parquet --test test.parquet",
    "fit train.parquet --feature price -o auto.model.parquet",
    "fit train.parquet --method nuclear --rank 2 -o nuclear.model.parquet",
    "fit train.parquet --method pooled --format csv -o model_as_table.csv",
    "evaluate auto.model.parquet test.parquet --against nuclear.model.parquet -o against.json",
    "evaluate auto.model.parquet --truth truth.model.parquet --revenues revenues.parquet --max-size 3"
    " -o recovery.json",
    "evaluate auto.model.parquet test.parquet -o scores.csv",
    "predict auto.model.parquet test.parquet -o probabilities.parquet",
    "predict auto.model.parquet test.parquet --revenues revenues.parquet -o forecast.parquet",
    "recommend auto.model.parquet --revenues revenues.parquet --max-size 3 -o plan.parquet",
    "recommend auto.model.parquet --revenues revenues.parquet --max-size 3 --nested -o nested.parquet",
    "recommend auto.model.parquet --revenues revenues.parquet --groups groups.csv -o shared.parquet",
    "recommend auto.model.parquet --revenues revenues.parquet --groups groups.csv --nested"
    " -o shared_nested.parquet",
    "inspect log.parquet -o log_profile.json",
    "inspect auto.model.parquet -o model_profile.json",
    "inspect auto.model.parquet --type t01 -o favourites.parquet",
    "inspect auto.model.parquet --similar-items i1 -o similar_items.parquet",
    "inspect auto.model.parquet --similar-types t01 -o similar_types.parquet",
    "inspect auto.model.parquet --utilities -o utilities.parquet",
    "prepare long long.csv --feature price -o from_long.parquet",
    "prepare wide wide.csv --feature price.{item} -o from_wide.parquet",
    "prepare transactions till.csv --revenues till_revenues.parquet -o from_till.parquet",
    "prepare events events.csv --shown view --chosen buy --within 5 -o from_events.parquet",
    "recommend auto.model.parquet --revenues revenues.parquet --max-size 3 --details --interval 0.9"
    " -o detailed_plan.parquet",
    "recommend auto.model.parquet --revenues revenues.parquet --max-size 3 --explore -o exploring.parquet",
    "whatif auto.model.parquet --revenues revenues.parquet --drop i1 --interval 0.9 -o diversion.parquet",
    "reprice auto.model.parquet --revenues revenues.parquet -o prices.parquet",
    "inspect auto.model.parquet --elasticities -o elasticities.parquet",
    "simulate --types 30 --items 20 --rank 1 --observations 3000 --assortment-size 4 --prices"
    " --item-attributes items.parquet --type-attributes types.parquet -o survey.parquet",
    "fit survey.parquet --feature price --item-attributes items.parquet --type-attributes types.parquet"
    " --rank 2 -o attributes.model.parquet",
    "inspect attributes.model.parquet --attributes -o part_worths.parquet",
    "inspect attributes.model.parquet --willingness-to-pay -o willingness.parquet",
    f"prepare transactions {TILL_LINES} --by-category --no-purchase-sample 2"
    " --revenues shop_revenues.parquet -o shop.parquet",
    "fit shop.parquet --feature price --history --by-category -o shop.model.parquet",
    "evaluate shop.model.parquet shop.parquet -o shop_scores.json",
    "inspect shop.model.parquet -o shop_profile.json",
    "inspect shop.model.parquet --by-category -o categories.parquet",
    "recommend shop.model.parquet --revenues shop_revenues.parquet --one-for-all -o shop_plan.parquet",
    f"prepare sales {SALES} --revenues soups.parquet -o soup.parquet",
    "split soup.parquet --by time --train earlier.parquet --test later.parquet",
    "fit earlier.parquet --feature log(price) --segments 2 --half-life 26w -o soup.model.parquet",
    "inspect soup.model.parquet -o soup_profile.json",
    "inspect soup.model.parquet --item Tomato -o substitutes.parquet",
    "evaluate soup.model.parquet later.parquet --responses -o responses.parquet",
    "predict soup.model.parquet later.parquet --per week -o weekly_forecast.parquet",
    f"recommend {SOUP} --by-store --max-changes 1 --per week -o weekly_plan.parquet",
    f"whatif {SOUP} --drop Tomato --per week --interval 0.9 -o weekly_diversion.parquet",
    f"reprice {SOUP} --ending 9 --min-volume 0.98 --per week -o weekly_prices.parquet",
    f"delist {SOUP} --per week --interval 0.9 -o delisting.parquet",
    f"experiment design {CHAIN} --weeks 8 -o arms.parquet",
    f"experiment read {CHAIN} --assignment arms.parquet --start 2025-11-03 -o lifts.parquet",
]


def commands(command=mmnl, path="mmnl"):
    """Yield each command with the words that call it."""
    yield path, command
    if isinstance(command, click.Group):
        context = click.Context(command)
        for name in command.list_commands(context):
            yield from commands(command.get_command(context, name), f"{path} {name}")


def flags():
    """Facts about each command's flags and arguments, as sentences."""
    for path, command in commands():
        yield path
        arguments = [parameter for parameter in command.params if isinstance(parameter, click.Argument)]
        for number, argument in enumerate(arguments):
            yield f"{path} has an argument {number} of {argument.nargs} words"
        for option in command.params:
            if isinstance(option, click.Option):
                for name in option.opts:
                    yield from (f"{path} {name} {fact}" for fact in facts_of(option))


def facts_of(option):
    yield "is a switch" if option.is_flag or option.count else "takes a value"
    if option.multiple:
        yield "can be repeated"
    if not option.required:
        yield "is optional"
    yield from (f"can be {choice}" for choice in getattr(option.type, "choices", ()))
    if type(option.default) in (int, float):
        yield f"defaults to {option.default:g}"


def python():
    """Facts about the exported names, as sentences."""
    for name in mmnl_cli.__all__:
        yield name
        exported = getattr(mmnl_cli, name)
        if inspect.isclass(exported):
            yield from (f"{name} is a {base.__name__}" for base in exported.__mro__[1:])
            continue
        for number, parameter in enumerate(inspect.signature(exported).parameters.values()):
            if parameter.kind is parameter.VAR_KEYWORD:
                continue
            default = "required" if parameter.default is parameter.empty else repr(parameter.default)
            yield f"{name} takes {parameter.name}: {default}"
            if parameter.kind is parameter.POSITIONAL_OR_KEYWORD:
                yield f"{name} takes {parameter.name} in place {number}"
    model = mmnl_cli.Model.load("auto.model.parquet")
    documented = "load", "save", "to_frame", "info", "rank", "no_purchase"
    yield from (f"Model has {name}" for name in documented if hasattr(model, name))


def keys(value, path=""):
    """The dotted path of every key in some JSON."""
    if isinstance(value, dict):
        for key, inner in value.items():
            yield f"{path}.{key}"
            yield from keys(inner, f"{path}.{key}")
    elif isinstance(value, list):
        for inner in value:
            yield from keys(inner, f"{path}[]")


def columns(file):
    table = pl.read_csv(file) if file.suffix == ".csv" else pl.read_parquet(file)
    return (
        table.columns if file.suffix == ".csv" else [f"{name}: {kind(table[name])}" for name in table.columns]
    )


def kind(column):
    """The column's type, without what a model's rank or a log's ids decide."""
    if isinstance(column.dtype, pl.List | pl.Array):
        return f"list of {kind(pl.Series(dtype=column.dtype.inner))}"
    return "String" if column.dtype in (pl.Categorical, pl.Enum) else str(column.dtype.base_type())


def interface():
    for name, text in INPUTS.items():
        Path(name).write_text(text)
    for line in COMMAND_LINES:
        mmnl.main([*shlex.split(line), "-q"], standalone_mode=False)
    written = sorted(file for file in Path().iterdir() if file.name not in INPUTS)
    models = [file for file in written if ".model" in file.suffixes]
    records = {file.name: json.loads(file.read_text()) for file in written if file.suffix == ".json"}
    records |= {file.name: mmnl_cli.Model.load(file).info for file in models}
    return {
        "flags": list(flags()),
        "python": list(python()),
        "keys": sorted({key for name, record in records.items() for key in keys(record, name + " ")}),
        "model_columns": [f"{file} {column}" for file in models for column in columns(file)],
        "columns": {file.name: columns(file) for file in written if file.name not in records},
    }


if __name__ == "__main__":
    with tempfile.TemporaryDirectory() as folder, chdir(folder):
        print(json.dumps(interface(), indent=1))
