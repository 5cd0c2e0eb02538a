"""A MkDocs hook that makes the Python reference from the docstrings, with a page for each class and namespace.

It reads the imported package and not its source, because a model's defaults exist only once its class is made.
"""

import inspect
import pkgutil
import re
import textwrap
import typing

import griffe
from mkdocs.structure.files import File

import markovsir as ms

SECTION = "Python reference"
#: The classes that users are given but cannot import, by the title of their page.
UNEXPORTED = {
    "Models in continuous time": "models.continuous:ContinuousModel",
    "Models with cycles": "models.continuous:CyclicModel",
    "Models in discrete time": "models.discrete:DiscreteModel",
    "model.on_graph()": "models.derived.on_graph:GraphModel",
    "model.stepped()": "models.derived.in_steps:SteppedModel",
    "model.starting_from()": "models.derived.started:StartedModel",
    "model.given()": "models.derived.given:GivenModel",
    "model.states": "chains.states:StateSpace",
    "The states of a declared model": "chains.states:Reachable",
    "Runs of a Multitype": "results.multitype_runs:MultitypeRuns",
    "The ODE of SIR": "deterministic.kermack:KermackMcKendrick",
    "The ODE's trajectory": "deterministic.trajectory:Trajectory",
    "A report's test": "validation.report:StatisticalTest",
    "A report's diagnosis": "validation.diagnosis.ranking:Explanation",
    "The binomial process": "approximations.binomial_process:BinomialProcess",
    "The binomial process's duration": "approximations.durations:BinomialDuration",
    "Gani and Swift's duration": "approximations.durations:GaniSwiftDuration",
    "Kendall's duration": "approximations.durations:KendallDuration",
    "The diffusion": "approximations.diffusion_distribution:Diffusion",
    "The diffusion's trajectories": "approximations.diffusion_sampling:DiffusionPaths",
}
EXPORTED = {name: getattr(ms, name) for name in sorted(ms.__all__, key=str.lower)}
#: Each class that has a page, and the title of that page.
CLASSES = {each: f"ms.{name}" for name, each in EXPORTED.items() if inspect.isclass(each)} | {
    pkgutil.resolve_name(f"markovsir.{place}"): title for title, place in UNEXPORTED.items()
}
NAMESPACES = {"ms": ms} | {f"ms.{name}": each for name, each in EXPORTED.items() if inspect.ismodule(each)}


def on_config(config):
    def links(titles):
        return [{title: path_of(title)} for title in titles]

    models = [title for kind, title in CLASSES.items() if issubclass(kind, ms.Model | ms.Multitype)]
    errors = [title for kind, title in CLASSES.items() if issubclass(kind, Exception)]
    others = [title for title in CLASSES.values() if title not in models + errors]
    (entry,) = [entry for entry in config.nav if SECTION in entry]
    entry[SECTION] = [
        {"Functions": links(NAMESPACES)},
        {"Models": links(models)},
        {"Results and other classes": links(others)},
        {"Errors": links(errors)},
    ]
    return config


def on_files(files, config):
    pages = {title: namespace_page(title, namespace) for title, namespace in NAMESPACES.items()}
    pages |= {title: class_page(title, kind) for kind, title in CLASSES.items()}
    for title, parts in pages.items():
        files.append(File.generated(config, path_of(title), content="\n\n".join(parts)))
    return files


def path_of(title):
    return f"reference/{re.sub(r'[^a-z]+', '-', title.lower()).strip('-')}.md"


def link(title):
    return f"[{title}](../{path_of(title)})"


def namespace_page(title, namespace):
    yield f"# {title}"
    yield from described(namespace.__doc__)
    if namespace is ms:
        yield f"These pages describe `ms.__version__` {ms.__version__}. Beside the functions below, `ms` has:"
        yield ", ".join(link(f"ms.{name}") for name, each in EXPORTED.items() if not inspect.isfunction(each))
    for name in namespace.__all__:
        if inspect.isfunction(function := getattr(namespace, name)):
            yield from [f"## {name}", signature(f"{title}.{name}", function), *described(function.__doc__)]


def class_page(title, kind):
    """A member that the page of a base class has is linked, and not repeated."""
    yield f"# {title}"
    if "Parameters\n" in kind.__doc__ and not typing.is_typeddict(kind):
        yield signature(title, kind)
    yield from described(kind.__doc__)
    bases = [base for base in kind.__mro__[1:] if base in CLASSES]
    if bases:
        yield f"It also has the members of {' and '.join(link(CLASSES[base]) for base in bases)}."
    for name, member in inspect.getmembers_static(kind):
        function = getattr(member, "fget", None) or getattr(member, "func", member)
        is_public = not name.startswith("_") or name == "__call__"
        is_ours = inspect.isfunction(function) and function.__module__.startswith("markovsir")
        if (
            is_public
            and is_ours
            and all(inspect.getattr_static(base, name, None) is not member for base in bases)
        ):
            yield f"## `{name}`"
            if function is member:
                yield signature(name, function)
            yield from described(inspect.getdoc(function))


def signature(name, function):
    """The call as a user writes it. The docstring gives the types."""
    parameters = [each for each in inspect.signature(function).parameters.values() if each.name != "self"]
    plain = inspect.Signature([each.replace(annotation=each.empty) for each in parameters])
    return f"```python\n{textwrap.fill(f'{name}{plain}', 90, subsequent_indent='    ')}\n```"


def described(docstring):
    """The Markdown blocks of a NumPy-style docstring."""
    for section in griffe.Docstring(docstring or "").parse("numpy", warnings=False):
        kind = section.kind.value
        if kind == "text":
            yield prose(section.value)
            continue
        yield f"**{(section.title or kind).capitalize()}**"
        if kind == "admonition":
            yield prose(section.value.description)
        elif kind == "examples":
            yield from (prose(text) for _, text in section.value)
        else:
            yield from map(definition, section.value)


def definition(entry):
    name, default = getattr(entry, "name", ""), getattr(entry, "value", None)
    term = [name and f"`{name}`", prose(str(entry.annotation or "")), default and f"default `{default}`"]
    return (
        f"{', '.join(filter(None, term))}\n:   {textwrap.indent(prose(entry.description), '    ').lstrip()}"
    )


def prose(text):
    """Fence the examples. Outside code, keep Markdown from reading beta*S*I as emphasis or A[i][j] as a link."""
    blocks = [
        f"```pycon\n{block}\n```"
        if block.startswith(">>>")
        else block
        if block.startswith("    ")
        else re.sub(r"(`[^`]*`)|([*\[<])", lambda found: found[1] or f"&#{ord(found[2])};", block)
        for block in text.split("\n\n")
    ]
    return "\n\n".join(blocks)
