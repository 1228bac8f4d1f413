"""Writes docs/reference.md from the signatures and the docstrings. A test keeps it current."""

import inspect
import re
import textwrap
from pathlib import Path

import polars_sae as sae

PAGE = Path(__file__).parents[1] / "docs" / "reference.md"
HEAD = """# Reference

Every public name of `polars_sae`, imported as `sae`, with its options and their defaults. Nothing
else is a promise. [Job files](jobs.md) have the same calls, and [Rust](rust.md) the same names.
`make reference` writes this page from the docstrings.
"""


def signature(name, function):
    parameters = list(inspect.signature(function).parameters.values())
    bare = [p.replace(annotation=p.empty) for p in parameters if p.name not in ("self", "cls")]
    call = f"{name}{inspect.Signature(bare)}".replace("'", '"')
    return "```text\n" + textwrap.fill(call, 100, subsequent_indent="    ") + "\n```"


def prose(value):
    """The arguments become a list."""
    text = re.sub(r"\n {8,}", " ", inspect.getdoc(value))
    arguments, _, result = text.partition("Returns:\n")
    arguments = re.sub(r"^    (\w+): ", r"- `\1`: ", arguments.replace("Args:\n", ""), flags=re.M)
    return arguments + (f"*Returns:* {textwrap.dedent(result)}" if result else "")


def members(name, owner):
    for member, value in vars(owner).items():
        if member == "__init__" and owner is sae.Survey:
            yield signature(name, value)
            yield prose(value)
        elif isinstance(value, property) and member[0] != "_":
            yield f"**`{member}`**: {prose(value)}"
        elif member[0] != "_":
            function = getattr(owner, member)
            start = name if inspect.ismethod(function) else name.rpartition(".")[2]
            yield signature(f"{start}.{member}", function)
            yield prose(function)


def public(module=sae, prefix="sae."):
    for name in module.__all__:
        value = getattr(module, name)
        if inspect.ismodule(value):
            yield from public(value, f"{prefix}{name}.")
        elif callable(value):
            yield prefix + name, value


def bases(owner):
    """Ours that add something."""
    ours = (base for base in owner.__mro__[1:] if base.__module__.startswith("polars_sae"))
    return [base for base in ours if any(name[0] != "_" for name in vars(base))]


def describe(name, owner):
    titles = ("sae.Fit" if base is sae.Fit else base.__name__ for base in bases(owner))
    shared = ", ".join(f"[{title}](#{title.lower().replace('.', '')})" for title in titles)
    yield prose(owner) + (f" It has all of {shared}." if shared else "")
    yield from members(name, owner)


def page():
    parts, names = [HEAD.strip()], dict(public())
    classes = {name: value for name, value in names.items() if inspect.isclass(value)}
    errors = {name: value for name, value in classes.items() if issubclass(value, Exception)}
    parts.append("## Functions")
    for name in (name for name in names if name not in classes):
        parts += [f"### {name}", signature(name, names[name]), prose(names[name])]
    parts.append("## Classes")
    for name in (name for name in classes if name not in errors):
        parts += [f"### {name}", *describe(name, classes[name])]
    parts += [
        "## What several classes have",
        "These members are public; the classes' names are not.",
    ]
    shared = (base for owner in classes.values() for base in bases(owner) if base is not sae.Fit)
    for owner in dict.fromkeys(shared):
        parts += [f"### {owner.__name__}", *describe(owner.__name__, owner)]
    parts += ["## Errors", *(f"**`{name}`**: {prose(error)}" for name, error in errors.items())]
    return "\n\n".join(part.strip() for part in parts) + "\n"


if __name__ == "__main__":
    PAGE.write_text(page(), "utf-8")
