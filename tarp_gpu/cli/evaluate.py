"""`tarp-gpu evaluate`."""

from __future__ import annotations

from argparse import Namespace

from sklearn.base import is_classifier

from tarp_gpu.cli.files import files_named
from tarp_gpu.cli.identities import unique_names
from tarp_gpu.cli.models import load_predictor
from tarp_gpu.cli.output import check_outputs
from tarp_gpu.cli.summary import print_evaluation
from tarp_gpu.estimators.survival import TARPSurvivalCV
from tarp_gpu.inputs.from_files import read_for_evaluation
from tarp_gpu.readers.options import Roles
from tarp_gpu.report.evidence import write_page


def evaluate(arguments: Namespace) -> int:
    """Say how well a saved model does on a new cohort."""
    files = files_named(arguments)
    inputs = [*arguments.data, *files.pheno, *files.covar, arguments.model]
    check_outputs({"--report": arguments.report}, inputs)
    model = load_predictor(arguments.model)
    schema = model._schema
    event = arguments.event or schema.reading.get("event")
    if isinstance(model, TARPSurvivalCV):
        if not event:
            raise ValueError(
                "The model does not name its columns. Give --target TIME --event NAME."
            )
    elif arguments.times or event:
        raise ValueError(f"--times and --event are for survival, and {arguments.model} is not.")

    fitted_targets = (
        schema.reading.get("targets", []) if schema.trait_names is None else schema.trait_names
    )
    roles = Roles(
        targets=arguments.target or list(fitted_targets),
        groups=arguments.groups,
        weights=arguments.weights,
        event=event,
    )
    missing = arguments.missing or model.missing
    cohort = read_for_evaluation(files, roles, schema, missing, classes=is_classifier(model))
    evidence = model.evaluate(cohort.study, None, times=list(map(float, arguments.times)) or None)
    print_evaluation(model, evidence._outcomes)
    if arguments.report is not None:
        names = unique_names(cohort.study, cohort.identities)
        write_page(
            arguments.report, evidence, names, arguments.notes, ["tarp-gpu", *arguments.words]
        )
    return 0
