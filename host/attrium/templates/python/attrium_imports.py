"""Loads, during the build, the modules that are imported inside functions.

A component is a snapshot of the interpreter and has no files, so it can import only what is already loaded.
"""

import ast
import encodings
import os
import pkgutil
import re
import sys
import warnings
from collections.abc import Iterator
from contextlib import suppress
from importlib import import_module
from importlib.util import decode_source, resolve_name
from pathlib import Path
from types import ModuleType

PROJECT = os.path.dirname(__file__) + "/"

# The interpreter's C code imports these, so no source shows it.
HIDDEN = ("_strptime", "_pylong", "copyreg", "unicodedata")
# Libraries import these for their command lines, their tests and their use of the system.
UNWANTED = re.compile(
    r"(__main__|_pyrepl|antigravity|argparse|asyncio|concurrent|doctest|getopt|multiprocessing|optparse|pdb"
    r"|pydoc|site|socket|subprocess|tarfile|test|this|tkinter|unittest|urllib\.request|webbrowser|zipfile)\b"
)
INDENTED_IMPORT = re.compile(r"^[ \t]+(?:from ([\w.]+) )?import ([\w., ]+|\()", re.MULTILINE)


def load_for_project() -> None:
    """Loads all that the project's modules import. It fails on a missing one, except under `if` or `try`."""
    for module, file in _each_loaded_module():
        if not file.startswith(PROJECT):
            continue
        for statement, is_optional in _imports_in(ast.parse(Path(file).read_bytes()), False):
            code = compile(ast.Module([statement], []), file, "exec")
            scope = {"__name__": module.__name__, "__package__": module.__package__}
            try:
                exec(code, scope)  # noqa: S102
            except ImportError:
                if not is_optional:
                    raise


def load_for_libraries() -> None:
    """Loads the codecs, and what the loaded libraries may import of themselves or of the standard library."""
    codecs = [f"encodings.{codec.name}" for codec in pkgutil.iter_modules(encodings.__path__)]
    for name in (*HIDDEN, *codecs):
        _try_import(name)
    for module, file in _each_loaded_module():
        if file.startswith(PROJECT):
            continue
        own_package = module.__name__.partition(".")[0]
        for name in _indented_imports(module, file):
            package = name.partition(".")[0]
            if (package == own_package or package in sys.stdlib_module_names) and not UNWANTED.match(name):
                _try_import(name)


def _each_loaded_module() -> Iterator[tuple[ModuleType, str]]:
    """Each module that has a source file, with that file. Those that are loaded meanwhile come too."""
    seen: set[str] = set()
    while unseen := sorted(sys.modules.keys() - seen):
        seen.update(unseen)
        for name in unseen:
            module = sys.modules.get(name)
            file = getattr(module, "__file__", None)
            if module and isinstance(file, str) and file.endswith(".py") and os.path.isfile(file):
                yield module, file


def _imports_in(node: ast.AST, is_optional: bool) -> Iterator[tuple[ast.stmt, bool]]:
    """Each import statement that the component could reach, and whether it is under `if` or `try`."""
    if isinstance(node, ast.Import | ast.ImportFrom):
        yield node, is_optional
        return
    children = list(ast.iter_child_nodes(node))
    if isinstance(node, ast.If) and re.fullmatch(
        r"(\w+\.)?TYPE_CHECKING|__name__ == '__main__'", ast.unparse(node.test)
    ):
        children = list(node.orelse)
    for child in children:
        yield from _imports_in(child, is_optional or isinstance(node, ast.If | ast.Try))


def _indented_imports(module: ModuleType, file: str) -> Iterator[str]:
    """The names that may be modules in a library's indented imports. Parsing every library would be slow."""
    for base, listed in INDENTED_IMPORT.findall(decode_source(Path(file).read_bytes())):
        names = [item.split()[0] for item in listed.strip("(").split(",") if item.strip()]
        if not base:
            yield from names
            continue
        try:
            parent = resolve_name(base, module.__package__)
        except ImportError:
            continue
        yield parent
        yield from (f"{parent}.{name}" for name in names)


def _try_import(name: str) -> None:
    if name not in sys.modules and not name.endswith(".__main__"):
        with suppress(Exception, SystemExit), warnings.catch_warnings(action="ignore"):
            import_module(name)
