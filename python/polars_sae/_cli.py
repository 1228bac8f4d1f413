"""The command `polars-sae`."""

import argparse
import io
import os
import signal
import sys
import traceback
from importlib import resources
from pathlib import Path
from typing import NoReturn

import polars as pl

from polars_sae import _demo, _errors, _native
from polars_sae._job import run
from polars_sae._job.log import Log, one_line, ours
from polars_sae._job.outputs import Drafts, OutputError


class _Terminated(BaseException):
    """The scheduler has asked the job to end."""


#: The first that fits an exception gives the exit code, and 1 is for any other.
_EXIT_CODES: list[tuple[tuple[type[BaseException], ...], int]] = [
    ((_errors.OptionError,), 2),
    ((OutputError,), 5),
    ((_errors.FileError, _errors.ColumnError, _errors.DataError, OSError), 3),
    ((_errors.ModelError, _errors.ConvergenceError), 4),
    ((KeyboardInterrupt,), 128 + signal.SIGINT),
    ((_Terminated,), 128 + signal.SIGTERM),
]


class _Parser(argparse.ArgumentParser):
    def error(self, message: str) -> NoReturn:
        self.exit(2, f"error: {message}; see `{self.prog} --help`\n")


def _parser() -> argparse.ArgumentParser:
    parser = _Parser(prog="polars-sae", description="Small area estimation as batch jobs.")
    parser.add_argument("--version", action="version", version=f"%(prog)s {_native.__version__}")
    commands = parser.add_subparsers(required=True, metavar="command")
    for name, action, purpose, default in [
        ("run", _run, "run a job and write its outputs", None),
        ("check", _check, "find what is wrong with a job, without estimating anything", None),
        ("init", _init, "write a commented job with example data", "."),
        ("demo", _show_demo, "estimate every county of California from 200 schools", "demo"),
    ]:
        command = commands.add_parser(name, help=purpose, description=purpose.capitalize() + ".")
        command.set_defaults(action=action)
        if default is None:
            command.add_argument("path", type=Path, metavar="job", help="the job file, in TOML")
        else:
            where = "where to write (default: %(default)s)"
            command.add_argument(
                "path", type=Path, metavar="folder", nargs="?", default=default, help=where
            )
        detail = "name each step, as on a terminal, and give an error's traceback"
        command.add_argument("-v", "--verbose", action="store_true", help=detail)
    return parser


def _run(path: Path, log: Log) -> None:
    for written in run.run(path, log):
        print(f"wrote {written}")


def _check(path: Path, log: Log) -> None:
    unknown = ", ".join(f"`{step}`" for step in run.check(path, log).rehearsal.unknown)
    print(
        f"{path}: no faults found" + (f"; only a run can show more of {unknown}" if unknown else "")
    )


def _init(folder: Path, _: Log) -> None:
    job = resources.files("polars_sae._job").joinpath("example.toml").read_text("utf-8")
    with Drafts() as drafts:
        for name, text in [("job.toml", job), *_native.EXAMPLES]:
            if (folder / name).exists():
                raise OutputError(f"the file {folder / name} exists; choose another folder")
            drafts.add_text(folder / name, text)
    print(f"wrote {folder / 'job.toml'} and its data; try `polars-sae run {folder / 'job.toml'}`")


def _show_demo(folder: Path, _: Log) -> None:
    _demo.run(folder)


def _terminate(*_: object) -> NoReturn:
    raise _Terminated("terminated")


def main(arguments: list[str] | None = None) -> int:
    options = _parser().parse_args(arguments)
    if isinstance(sys.stdout, io.TextIOWrapper):
        sys.stdout.reconfigure(errors="backslashreplace")
    log = Log(verbose=options.verbose or sys.stdout.isatty())
    earlier = signal.signal(signal.SIGTERM, _terminate)
    try:
        options.action(options.path, log)
        sys.stdout.flush()
    except BrokenPipeError:
        os.dup2(os.open(os.devnull, os.O_WRONLY), sys.stdout.fileno())
    except BaseException as failure:
        if options.verbose:
            traceback.print_exc()
        error = ours(failure) if isinstance(failure, pl.exceptions.PolarsError) else failure
        code = next((code for kinds, code in _EXIT_CODES if isinstance(error, kinds)), 1)
        kind = "" if code > 1 or isinstance(error, _errors.SaeError) else type(error).__name__
        message = "interrupted" if isinstance(error, KeyboardInterrupt) else one_line(error)
        print(": ".join(filter(None, ["error", log.current, kind, message])), file=sys.stderr)
        return code
    finally:
        signal.signal(signal.SIGTERM, earlier)
    return 0
