"""Writes `reference.md` from the docstrings, so that it can be read in a checkout too."""

import textwrap
from pathlib import Path

import griffe

PAGE = Path(__file__).with_name("reference.md")
HEAD = """\
# API reference

These names, and the attributes of what they return, are public. All other modules are internal.
`python docs/write_reference.py` writes this page from the docstrings, which `help()` shows too. For
examples, see [the callback](callback.md) and [width, kernels and regressors](api.md)."""

# Each heading, the place of what it documents, and the members that are public.
SECTIONS = {
    "Stopping a run": [
        ("ntkstop.NTKEarlyStopping", "front_ends.lightning.hooks", "report advice checkpoint_path"),
        ("ntkstop.transformers.NTKEarlyStopping", "front_ends.transformers", ""),
        ("ntkstop.skorch.NTKEarlyStopping", "front_ends.skorch", ""),
        (
            "ntkstop.NTKMonitor",
            "front_ends.loop",
            "from_loss step finish logs state_dict load_state_dict",
        ),
        ("Report", "monitor.report", "error_bound worst_rows plot"),
        ("LeftOutPredictions", "left_out.figures", ""),
        ("Check", "monitor.report", ""),
    ],
    "Width": [
        ("ntkstop.recommend_width", "width.advice", ""),
        ("WidthAdvice", "width.advice", "build_model plot"),
        ("Candidate", "width.search", ""),
        ("ntkstop.TwoLayerNet", "networks", ""),
        ("ntkstop.symmetrize", "networks", ""),
    ],
    "Kernels": [
        ("ntkstop.empirical_ntk", "kernels.ntk", ""),
        ("ntkstop.stopping_time", "spectral.stopping", ""),
        ("StoppingTime", "spectral.stopping", ""),
        ("ntkstop.sklearn.KernelRegressor", "sklearn", ""),
        ("ntkstop.sklearn.RandomFeatureRegressor", "sklearn", ""),
    ],
    "Files": [
        ("ntkstop.read_table", "tables.table", ""),
        ("Table", "tables.table", "transform restore"),
    ],
}


def signature(name, function):
    arguments = []
    for parameter in function.parameters:
        if parameter.kind is griffe.ParameterKind.keyword_only and "*" not in arguments:
            arguments.append("*")
        if parameter.name not in ("self", "cls"):
            default = "" if parameter.default is None else f"={parameter.default}"
            arguments.append(f"{parameter.name}{default}")
    call = textwrap.fill(f"{name}({', '.join(arguments)})", 96, subsequent_indent="    ")
    return f"```py\n{call}\n```"


def item(entry):
    label = getattr(entry, "name", "") or (
        isinstance(entry, griffe.DocstringRaise) and entry.annotation
    )
    text = f"`{label}`: {entry.description}" if label else entry.description
    return textwrap.fill(" ".join(text.split()), 100, initial_indent="- ", subsequent_indent="  ")


def paragraphs(documented):
    for section in documented.docstring.parse(
        "google", warnings=False, returns_multiple_items=False
    ):
        kind = section.kind.value
        if kind == "text":
            yield section.value
        elif kind != "examples":
            yield f"**{kind.capitalize()}**"
            yield "\n".join(map(item, section.value))


def entry(package, title, module, members):
    name = title.rpartition(".")[2]
    documented = package[f"{module}.{name}"]
    yield f"### `{title}`"
    if title.startswith("ntkstop."):
        yield signature(name, documented)
    yield from paragraphs(documented)
    for member in members.split():
        own = documented.all_members[member]
        yield f"#### `{name}.{member}`"
        if own.is_function:
            yield signature(member, own)
        yield from paragraphs(own)


def page():
    package = griffe.load("ntkstop", search_paths=[PAGE.parents[1]])
    parts = [HEAD]
    for heading, entries in SECTIONS.items():
        parts.append(f"## {heading}")
        for arguments in entries:
            parts += entry(package, *arguments)
    return "\n\n".join(parts) + "\n"


if __name__ == "__main__":
    PAGE.write_text(page(), "utf-8")
