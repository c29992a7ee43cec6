"""The files that a command on a book takes and gives."""

import dataclasses
from pathlib import Path

from levylibor_jax.cli.inputs import TradesFile
from levylibor_jax.cli.pricing import ModelFile
from levylibor_jax.cli.runtime import AsCsv, AsJson, OutFile, Output, Report, check_outputs, output_format


@dataclasses.dataclass(frozen=True)
class BookFiles:
    """A saved model and a book."""

    model_file: ModelFile
    trades_file: TradesFile


@dataclasses.dataclass(frozen=True)
class Results:
    report: Report = None
    out: OutFile = None
    as_csv: AsCsv = False
    as_json: AsJson = False

    def form(self, output: Output, inputs: list[Path | None]) -> str | None:
        check_outputs([self.out, self.report], inputs)
        form = output_format(self.out, self.as_csv, self.as_json)
        output.repeats_warnings = form is None
        return form
