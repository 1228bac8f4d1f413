"""The chain on tables that have no rows, which finds what the options and the schemas can show."""

import contextlib
import json
from collections.abc import Callable, Iterator
from types import MethodType
from typing import Any, cast

import polars as pl

from polars_sae import _native
from polars_sae._errors import ConvergenceError, DataError, ModelError
from polars_sae._fit import Fit, compare
from polars_sae._job import calls, tables
from polars_sae._job.chain import Chain
from polars_sae._job.file import Job, Options, words_in
from polars_sae._job.log import Log, ours
from polars_sae._options import check_columns, names, to_json
from polars_sae._source import Source
from polars_sae.bayes._posterior import BayesFit

#: What the lack of rows is enough to cause.
_NEED_ROWS = (DataError, ModelError, ConvergenceError)

_NUMBER, _COUNT = pl.Float64(), pl.Int64()
_COMMON: dict[str, pl.DataType] = dict.fromkeys(
    ["estimate", "mse", "cv", "lower", "upper"], _NUMBER
)
_COMMON |= {"n": _COUNT, "sampled": pl.Boolean()}
_ASSISTED: dict[str, pl.DataType] = {
    "direct": _NUMBER,
    "synthetic": _NUMBER,
    "size": _NUMBER,
    "dropped": _COUNT,
}

#: The columns that a method may add to those.
_OWN: dict[str, dict[str, pl.DataType]] = {
    "predict": dict.fromkeys(["direct", "synthetic", "shrinkage"], _NUMBER)
    | {"mse_fallback": pl.Boolean()},
    "indicators": {"indicator": pl.String(), "poverty_line": _NUMBER, "size": _NUMBER},
    "greg": _ASSISTED,
    "synthetic": _ASSISTED,
}

#: Those of them that some models lack.
_UNSURE = {"shrinkage", "synthetic", "size", "unbenchmarked"}


class Unknown(Exception):
    """A step needs a table whose columns only the data can tell."""


class _Options:
    """Stands for a model's class, and gives the options that its `fit` would send to Rust."""

    @staticmethod
    def _fit(_: object, options: Options, *__: object) -> object:
        return json.loads(to_json(options))


class _Unfitted:
    """Stands for the native half of a fit, and only checks what its methods are given."""

    def __init__(self, options: Options) -> None:
        self.options = options

    def describe(self) -> tuple[str, str, pl.DataFrame, str]:
        record = dict.fromkeys(["rows_used", "rows_dropped", "sampled_areas", "log_likelihood"], 0)
        columns = dict.fromkeys(["estimate", "std_error", "statistic", "p_value"], _NUMBER)
        facts = json.dumps(record | {"parameters": [], "on_boundary": False})
        coefficients = pl.DataFrame(schema={"term": pl.String(), **columns})
        return facts, json.dumps(self.options), coefficients, ""

    def __getattr__(self, method: str) -> Callable[..., None]:
        def check(*arguments: object) -> None:
            for options in [each for each in arguments if isinstance(each, str)][-1:]:
                _native.check_method(method, options)
            raise ModelError("there is no fit")

        return check


class Rehearsal(Chain):
    def __init__(self, job: Job, log: Log) -> None:
        super().__init__(job, log)
        #: The steps that could not be followed.
        self.unknown: list[str] = []
        #: The data of each fit and survey, by its identity.
        self._tables: dict[int, pl.LazyFrame] = {}
        #: Columns that some result has here, and may lack in a run.
        self._guessed: set[str] = set()

    def step(self, name: str, options: Options) -> object:
        try:
            words = set(words_in("query", options.get("query")))
            stacks = {"union", "except", "intersect"} & {word.lower() for word in words}
            if words & set(self.unknown) or (stacks and self._guessed):
                raise Unknown
            value = super().step(name, options)
        except Unknown:
            self.unknown.append(name)
            return None
        return self.collect(value).lazy() if isinstance(value, pl.LazyFrame) else value

    def value(self, option: str, name: str) -> object:
        if name in self.unknown:
            raise Unknown
        return super().value(option, name)

    def collect(self, query: pl.LazyFrame) -> pl.DataFrame:
        schema = query.collect_schema()
        with contextlib.suppress(*_NEED_ROWS), _as_ours():
            query.collect()
        return pl.DataFrame(schema=schema)

    def call(self, function: calls.Function, arguments: Options) -> object:
        owner: Any = getattr(function, "__self__", None)
        if function is compare or (function is tables.join and self._may_clash(arguments)):
            raise Unknown
        try:
            if isinstance(owner, Fit) and not isinstance(owner._native, _Unfitted):
                # A fit that was loaded is real, and must not begin to compute.
                stand_in = type(owner)(cast(_native.Fit, _Unfitted(owner.options)))
                return self.call(calls.member(stand_in, function.__name__), arguments)
            value = function(**arguments)
        except _NEED_ROWS:
            value = self._planned(owner, function, arguments)
        data = arguments.get("data", self._tables.get(id(owner)))
        if isinstance(data, pl.LazyFrame) and not isinstance(value, pl.DataFrame | pl.LazyFrame):
            self._tables[id(value)] = data
        return value

    def _may_clash(self, join: Options) -> bool:
        """Whether the tables share columns, but only guessed ones."""
        left, right = (set(join[side].collect_schema()) for side in ("data", "other"))
        shared = (left & right) - set(names("on", join["on"]))
        return bool(shared) and shared <= self._guessed and not join.get("suffix")

    def check_without_rows(self, step: str) -> None:
        _native.check_method("save_without_rows", json.dumps(self.fit("from", step).options))

    def _planned(self, owner: Any, function: calls.Function, arguments: Options) -> object:
        if isinstance(owner, type):
            options = cast(MethodType, function).__func__(_Options, **arguments)
            return owner(_Unfitted(options))
        if calls.result_type(function) is type(owner):
            return owner
        if function.__name__ not in _OWN or isinstance(owner, BayesFit):
            raise Unknown
        own = _own_columns(function.__name__, arguments)
        self._guessed |= own.keys() & _UNSURE
        return _estimates(owner.options, self._tables.get(id(owner)), arguments, own)


def _own_columns(method: str, arguments: Options) -> dict[str, pl.DataType]:
    own = _OWN[method]
    if method == "predict" and "by" in arguments:
        own = {"size": _NUMBER, "mse_fallback": pl.Boolean()}
    return own | ({"unbenchmarked": _NUMBER} if "benchmark" in arguments else {})


def _estimates(
    model: Options, sample: pl.LazyFrame | None, arguments: Options, own: dict[str, pl.DataType]
) -> pl.DataFrame:
    """The columns that a prediction will have, after a check of the frames that it is given."""

    def columns(options: Options, *keys: str) -> list[str]:
        return [word for key in keys for word in words_in(key, options.get(key))]

    options, frames = model | arguments, {} if sample is None else dict(sample.collect_schema())
    keys = columns(model, "area") or columns(arguments, "by")
    needs = {
        "census": (keys + columns(model, "subarea"), columns(options, "x", "variance_x")),
        "means": (keys, []),
        "areas": (keys, []),
    }
    for name in (name for name in needs if name in arguments):
        frame, what = arguments[name], f"`{name}`"
        reference = frame if sample is None else sample
        check_columns([*needs[name][0], *needs[name][1]], frame.collect_schema().names(), what)
        _native.check_population(Source(reference), Source(frame), what, *needs[name])
        frames |= frame.collect_schema()
    if sample is None and not {"census", "means"} & set(arguments):
        raise Unknown
    inner = columns(model, "time") + (["response"] if isinstance(model.get("y"), list) else [])
    frames = {"response": pl.String()} | frames
    check_columns(
        columns(arguments, "by", "size", "census_weight"),
        list(frames),
        "the tables that it is given",
    )
    if "differences" in arguments:
        raise Unknown
    own_keys = columns(model, "area", "subarea")
    by = columns(arguments, "by") if "by" in arguments else own_keys
    if "mse_fallback" in own:
        regions = arguments["areas"].collect_schema().names() if "areas" in arguments else []
        check_columns(by, [*own_keys, *inner, *regions], "the model's keys or `areas`")
    schema = {key: frames[key] for key in [*by, *inner] if key in frames}
    return pl.DataFrame(schema=schema | _COMMON | own)


@contextlib.contextmanager
def _as_ours() -> Iterator[None]:
    try:
        yield
    except pl.exceptions.ComputeError as error:
        raise ours(error) from error
