"""Takes a job's inputs through its steps."""

import dataclasses
from collections.abc import Mapping

import polars as pl

from polars_sae import _native, _scan
from polars_sae._errors import OptionError
from polars_sae._fit import Fit
from polars_sae._job import calls, tables
from polars_sae._job.file import Job, Options, words_in
from polars_sae._job.log import Log
from polars_sae._options import check_known
from polars_sae._scan.cells import tidy
from polars_sae._scan.files import Files
from polars_sae._scan.settings import Settings

#: The options of anything that gives a table.
SHAPING = ("columns", "filter")


@dataclasses.dataclass(frozen=True)
class Input:
    files: Files
    frame: pl.LazyFrame
    doubts: dict[str, str]


def open_input(job: Job, options: Options, words: list[str]) -> Input:
    """A column takes the spelling that the job has for it, whatever its case and its spaces."""
    own = [field.name for field in dataclasses.fields(Settings)]
    check_known(options, ["path", *SHAPING, *own], "an input")
    settings = Settings(**{name: options[name] for name in own if name in options})
    job.locate(options["path"])
    files = Files.find(options["path"], settings.format, job.folder)
    spellings = {tidy(word): word for word in reversed(words)}

    def spell(written: str, usual: str) -> str:
        if written in words or tidy(written) in words:
            return written if written in words else tidy(written)
        column, bracket, level = tidy(written).partition("[")
        return spellings[column] + bracket + level if column in spellings else usual

    table = _scan.read(files, settings, spell)
    return Input(files, table.frame, table.doubts)


def words_of_fits(fits: list[Fit]) -> list[str]:
    return [word for fit in fits for word in words_in("", list(fit.options.values()))]


class Chain:
    """The value of each input and step so far, and a record of how it was made."""

    def __init__(self, job: Job, log: Log) -> None:
        self.job, self.log = job, log
        self.values: dict[str, object] = {}
        self.records: dict[str, Options] = {}
        #: Those that steps have read.
        self.files: list[Files] = []

    def run(self, inputs: Mapping[str, pl.LazyFrame]) -> None:
        for name, frame in inputs.items():
            with self.log.place(f"input `{name}`"):
                self.records[name] = {"options": self.job.inputs[name]}
                self.values[name] = self._shaped(frame, self.job.inputs[name], self.records[name])
        for name, options in self.job.steps.items():
            with self.log.place(f"step `{name}`", options["call"]):
                self.values[name] = self.step(name, options)

    def step(self, name: str, options: Options) -> object:
        call, function = options["call"], self._function(options["call"])
        given = {key: value for key, value in options.items() if key not in ("call", *SHAPING)}
        record = self.records[name] = {
            "call": call,
            "options": calls.with_defaults(function, given),
        }
        value: object
        if calls.result_type(function) is pl.Expr:
            value = self._expression(function, call, given, record)
        elif call == "sql":
            check_known(given, ["query"], "`sql`")
            frames = {k: v for k, v in self.values.items() if isinstance(v, pl.LazyFrame)}
            value = tables.sql(frames, query=given.get("query", ""))
        else:
            value = self.call(function, calls.bind(function, given, call, self))
            if isinstance(value, pl.LazyFrame) and function is not tables.join:
                value = self.collect(value)
        if isinstance(value, Fit):
            record |= _facts(value)
        elif isinstance(value, pl.DataFrame):
            record["rows"] = value.height
            if "dropped" in value.columns and "." in call:
                record["rows_dropped"] = value["dropped"].sum()
        record.setdefault("rows_dropped", 0)
        return self._shaped(value, options, record)

    def call(self, function: calls.Function, arguments: Options) -> object:
        return function(**arguments)

    def collect(self, query: pl.LazyFrame) -> pl.DataFrame:
        return query.collect()

    def _function(self, call: str) -> calls.Function:
        owner, _, name = call.partition(".")
        library = calls.library()
        if call in library:
            return library[call]
        if name and owner in self.values:
            return calls.member(self.value("call", owner), name)
        steps = [f"{step}.{name}" for step in self.job.steps if step in self.values and name]
        hint = _native.suggestion(call, [*library, *steps])
        raise OptionError(f"option `call`: `{call}` is no function, nor an earlier step's; {hint}")

    def _expression(
        self, function: calls.Function, call: str, given: Options, record: Options
    ) -> pl.DataFrame:
        placing = [name for name in calls.parameters(tables.apply) if name != "result"]
        check_known(given, [*calls.parameters(function), *placing], f"`{call}`")
        own = {name: value for name, value in given.items() if name not in placing}
        result = function(**calls.bind(function, own, call, self))
        apply = {name: given[name] for name in placing if name in given} | {"result": result}
        arguments = calls.bind(tables.apply, apply, call, self)
        if own.get("nulls") == "drop":
            columns = pl.col(set(result.meta.root_names()))
            record["rows_with_nulls"] = (
                arguments["data"]
                .select(pl.any_horizontal(columns.is_null()).sum())
                .collect()
                .item()
            )
        return self.collect(tables.apply(**arguments))

    def _shaped(self, value: object, options: Options, record: Options) -> object:
        if not isinstance(value, pl.DataFrame | pl.LazyFrame):
            for option in options.keys() & SHAPING:
                raise OptionError(f"option `{option}`: applies only to a step that gives a table")
            return value
        table = tables.derive(value.lazy(), options.get("columns", {}))
        if "filter" in options:
            table, record["rows_filtered"] = tables.select_rows(table, options["filter"])
        return table

    def value(self, option: str, name: str) -> object:
        if name not in self.values:
            hint = _native.suggestion(name, list(self.values))
            raise OptionError(f"option `{option}`: `{name}` is no input or earlier step; {hint}")
        return self.values[name]

    def table(self, option: str, name: str) -> pl.LazyFrame:
        if not isinstance(value := self.value(option, name), pl.LazyFrame):
            problem = (
                f"is a {type(value).__name__} and no table; use a step that calls a method of it"
            )
            raise OptionError(f"option `{option}`: `{name}` {problem}")
        return value

    def fit(self, option: str, name: str) -> Fit:
        if not isinstance(value := self.value(option, name), Fit):
            raise OptionError(f"option `{option}`: `{name}` is not a fit")
        return value

    def file(self, path: str) -> str:
        located = self.job.locate(path)
        self.files.append(Files(located, [located], "parquet"))
        return str(located)


def _facts(fit: Fit) -> Options:
    names = ["rows_used", "rows_dropped", "sampled_areas", "parameters", "log_likelihood"]
    return {name: getattr(fit, name) for name in [*names, "on_boundary"]}
