"""`evaluate`"""

from collections.abc import Sequence
from dataclasses import KW_ONLY, dataclass
from typing import Any

from mmnl_cli.api.calling import Path, check_files, check_plot, deliver_record, takes
from mmnl_cli.api.models import ModelOrPath, ModelRequest, loaded, loaded_with_new_ids
from mmnl_cli.errors import UsageError
from mmnl_cli.evaluation.daily_sales import DailySales
from mmnl_cli.evaluation.recovery import check_truth, score_against_truth
from mmnl_cli.evaluation.report_card import breakdown, evaluation_blocks
from mmnl_cli.evaluation.responses import Responses
from mmnl_cli.evaluation.scores import EvaluationOptions, score_on_log
from mmnl_cli.model import Model
from mmnl_cli.model.attribute_table import IdKind
from mmnl_cli.report.blocks import Report, Text
from mmnl_cli.tables.sources import TableInput, as_list


@dataclass(frozen=True)
class EvaluateRequest(EvaluationOptions, ModelRequest):
    """The arguments of `evaluate`."""

    log: TableInput | Sequence[TableInput] = ()
    _: KW_ONLY
    against: ModelOrPath | None = None
    truth: ModelOrPath | None = None
    by_category: bool = False
    plot: Path | None = None
    responses: bool = False

    def __post_init__(self) -> None:
        super().__post_init__()
        check_plot(self.plot)
        has_log = bool(as_list(self.log))
        if self.responses and (self.against or self.truth or self.by_category or not has_log):
            raise UsageError(
                "--responses checks one model on a LOG of later weeks (see mmnl split --by time). Name that, "
                "and give no --against, --truth or --by-category."
            )
        if not has_log and self.plot:
            raise UsageError("--plot draws the scores on a log. Name a LOG after the model.")
        if not has_log and self.against:
            raise UsageError("--against compares two models on a log. Name a held-out LOG (see mmnl split).")
        if not has_log and not self.truth:
            raise UsageError("Nothing to evaluate on. Name a held-out LOG (see mmnl split), or give --truth.")
        if self.revenues is not None and not self.truth:
            raise UsageError(
                "--revenues needs --truth, to tell what assortments truly earn. Else see mmnl recommend."
            )


@takes(EvaluateRequest)
def evaluate(request: EvaluateRequest) -> dict[str, Any]:
    """Score a model on held-out choices, or against a known truth. Returns what `--format json` prints.

    With `by_category`, the `output` gets the list of that name alone, as a table. With `responses`,
    an `output` that is not JSON gets their rows, which are then not returned.
    """
    logs = as_list(request.log)
    output = request.destination
    compared = [request.model, request.against] if request.against else [request.model]
    tables: dict[IdKind, TableInput | None] = {
        "item": request.item_attributes,
        "type": request.type_attributes,
    }
    inputs = [*compared, *logs, request.truth, request.revenues, *tables.values()]
    check_files(output, inputs, [request.plot, request.rejects])

    models = loaded_with_new_ids(compared, request.item_attributes, request.type_attributes, request)
    if request.responses:
        return _responses(models[0], request)
    if request.by_category and not (logs and models[0].by_category):
        raise UsageError("--by-category needs a LOG, and a model that was fitted with --by-category.")
    truth = loaded(request.truth) if request.truth else None
    if truth:
        check_truth(models[0], truth)

    described = [kind for kind, table in tables.items() if table is not None]
    figures = score_on_log(models, logs, request, described) if logs else {}
    if truth:
        figures |= score_against_truth(models[0], truth, request)

    report = Report(evaluation_blocks(figures))
    if request.plot:
        report.figures[0].save(request.plot)
    if output and request.by_category:
        output.write([breakdown(figures, "by_category")])
        return figures
    return deliver_record(figures, report, output)


def _responses(model: Model, request: EvaluateRequest) -> dict[str, Any]:
    sales = DailySales.of(model, as_list(request.log), request, request.purchases_only)
    sales.warn_if_fitted(model)
    responses = Responses.of(sales)
    output = request.destination
    format = output.resolve() if output else "json"
    figures = responses.figures(with_rows=format == "json")
    if request.plot:
        responses.plot.save(request.plot)
    if not output or format in ("json", "table"):
        return deliver_record(figures, Report(responses.blocks()), output)
    output.write([responses.rows])
    request.log_report(lambda: Report(map(Text, figures["findings"])))
    return figures
