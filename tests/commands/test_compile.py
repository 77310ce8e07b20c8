"""After `mmnl compile`, no command compiles."""

import importlib
import json
import os
import pkgutil
import shlex
import subprocess
import sys
from pathlib import Path

import polars as pl
import pytest

import mmnl_cli
from mmnl_cli.commands.main import main
from mmnl_cli.compiled import jit
from tests.conftest import ROOT

TILL = "prepare transactions samples/till_lines.csv --type-col card --item-col product --basket-col receipt"
PRICED = "model.parquet --revenues revenues.csv"
SHOP = "shop.parquet --revenues shop.csv"
COMMAND_LINES = [
    "simulate --types 20 --items 12 --rank 1 --observations 3000 --assortment-size 4 --prices"
    " --no-purchase-rate 0.3 --truth truth.parquet --revenues revenues.csv --item-attributes items.csv"
    " --type-attributes types.csv -o log.parquet",
    "split log.parquet --train train.csv --test test.parquet",
    "inspect log.parquet",
    "fit train.csv --feature price --item-attributes items.csv --type-attributes types.csv -o model.parquet",
    "fit test.parquet --init model.parquet --freeze-items -o frozen.parquet",
    "fit log.parquet --method nuclear --rank 9 --purchases-only -o nuclear.parquet",
    "fit log.parquet --method nuclear --solver paper --max-iter 2 -o paper.parquet",
    "fit log.parquet --method mle -o mle.parquet",
    "fit log.parquet --method pooled --memory-limit 0.501GB -o pooled.parquet",
    "evaluate model.parquet test.parquet --against model.parquet",
    f"evaluate {PRICED} --truth truth.parquet --max-size 3",
    f"predict {PRICED} test.parquet",
    f"inspect {PRICED} --elasticities",
    f"recommend {PRICED} --max-size 3 --details --interval 0.9 -o plan.csv",
    f"recommend {PRICED} --max-size 3 --groups groups.csv --explore",
    f"recommend {PRICED} --one-for-all --no-exact",
    f"whatif {PRICED} --plan plan.csv --drop i01 --interval 0.9",
    f"reprice {PRICED} --max-change 0.2",
    f"{TILL} --category Tea -o tea.parquet",
    "fit tea.parquet --history -o tea.model.parquet",
    "evaluate tea.model.parquet tea.parquet",
    f"{TILL} --by-category --no-purchase --revenues shop.csv -o shop.log.parquet",
    "fit shop.log.parquet --feature log(price) --history --by-category -o shop.parquet",
    "evaluate shop.parquet shop.log.parquet --by-category",
    f"recommend {SHOP} --max-size 2 --details",
    f"recommend {SHOP} --one-for-all --total-size 6",
    "prepare events samples/clicks.csv --shown view_item_list --chosen select_item -o clicks.parquet",
    "simulate --types 99 --items 99 --rank 1 --observations 51000 --prices -o dense.parquet",
    "fit dense.parquet --feature price --max-iter 2 -o dense.model.parquet",
    "fit sets.parquet --method nuclear --rank 2 --max-iter 2 -o sets.model.parquet",
    "fit sets.parquet --method nuclear --rank 2 --max-iter 2 --solver paper -o sets.model.parquet",
]


def code_in_use():
    return {file.name for cache in jit.CACHES for file in cache.files.values()}


def what_compile_missed():
    """Code that is loaded from the cache would otherwise be compiled, so this needs no empty one."""
    assert main(["compile"]) == 0
    compiled = code_in_use()
    for module in pkgutil.walk_packages(mmnl_cli.__path__, "mmnl_cli."):
        importlib.import_module(module.name)
    missed = [cache.kernel for cache in jit.CACHES if not cache.files]
    for line in COMMAND_LINES:
        assert main([*shlex.split(line), "-q"]) == 0, line
        missed += [f"{name}, for {line}" for name in code_in_use() - compiled]
        compiled = code_in_use()
    return missed


@pytest.mark.slow
def test_it_covers_every_kernel_as_every_command_calls_it(tmp_path):
    (tmp_path / "samples").symlink_to(ROOT / "sample_data")
    (tmp_path / "groups.csv").write_text("type,group\nt01,north\nt02,north\nt03,south\n")
    # So many offers in so few choice sets that the layout is by choice set.
    sets = mmnl_cli.simulate(types=2, items=1000, rank=1, observations=20).drop("type")
    sets.join(pl.DataFrame({"type": range(2600)}), how="cross").write_parquet(tmp_path / "sets.parquet")
    # In a process of its own, where no other test has called a kernel.
    env = os.environ | {"PYTHONPATH": str(ROOT), "OPENBLAS_NUM_THREADS": "1"}
    command = sys.executable, "-m", "tests.commands.test_compile"
    done = subprocess.run(command, cwd=tmp_path, env=env, capture_output=True, text=True)
    assert done.returncode == 0, done.stderr
    assert json.loads((tmp_path / "missed.json").read_text()) == []
    count, *_, folder = done.stdout.splitlines()[0].split(" ", 8)
    assert len(list(Path(folder).rglob("*.nbc"))) >= int(count) > 0


if __name__ == "__main__":
    Path("missed.json").write_text(json.dumps(what_compile_missed()))
