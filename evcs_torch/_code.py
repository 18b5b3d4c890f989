"""Users' own functions and classes as settings, and the one place where they are imported.

A setting names code as `ideas.py:name` or `module:name`. As plain text, which is all that a stored
run can hold, it does nothing. Only a `Code` can be run, and only `bind` makes one.
"""

import hashlib
import site
import sys
import traceback
from collections.abc import Iterable, Iterator
from contextlib import contextmanager, suppress
from importlib import import_module
from pathlib import Path
from types import ModuleType
from typing import Any, Self

import cloudpickle

from evcs_torch._errors import InputError, unknown_name


class Code(str):
    """The text that names a function or a class, together with the thing itself."""

    target: Any
    folder: str  # where the modules that it imports may lie

    def __new__(cls, reference: str, target: Any, folder: str = "") -> Self:
        code = super().__new__(cls, reference)
        code.target, code.folder = target, folder
        return code

    def __deepcopy__(self, memo: Any) -> Self:
        return self

    def __reduce__(self) -> tuple[Any, ...]:
        """Carry the code itself along, since a worker may have neither the file nor the module."""
        try:
            return _arrive, (str(self), self.folder, _pickled(self.target))
        except Exception as error:
            raise InputError(
                f"'{name_of(self)}' cannot be sent to another process: {error}"
            ) from error


def is_reference(setting: Any) -> bool:
    """Whether a setting that may be a built-in name is code instead."""
    return not isinstance(setting, str) or ":" in setting


def name_of(reference: str) -> str:
    """`ideas.py:f` is `f` in tables and messages. A built-in name stays as it is."""
    return reference.replace(":", ".").rpartition(".")[2].strip("<>")


def target_of(reference: str, setting: str) -> Any:
    if not isinstance(reference, Code):
        raise InputError(
            f"Its {setting} is the code {reference!r:.200}, and a stored policy cannot choose what "
            f"is imported. Pass that again as the setting {setting}, or say that you trust it "
            "with --trust (trust=True)."
        )
    return reference.target


def bind(value: Any, setting: str, folder: Path = Path()) -> Code:
    """Return the `Code` for an object, or for text that names one to import from `folder`."""
    if isinstance(value, Code):
        return value
    if not isinstance(value, str):
        return _from_object(value)
    place, _, name = value.rpartition(":" if ":" in value else ".")
    if not (place and name):
        raise InputError(
            f"The {setting} '{value}' does not say where its code is. Name its package, as in "
            "package.f, or its file, as in ideas.py:f."
        )
    if "<" in name:
        raise _out_of_reach(value, setting)
    is_file = place.endswith(".py")
    if is_file:
        path = (folder / Path(place).expanduser()).resolve()
        if not path.is_file():
            raise InputError(f"The {setting} '{value}' needs the file {path}, which is not there.")
        value, folder = f"{path}:{name}", path.parent
    try:
        with _on_path(str(folder.absolute())):
            found: Any = _run_file(path) if is_file else import_module(place)
    except (Exception, SystemExit) as error:
        hint = " Install it with: pip install sb3-contrib" if "sb3_contrib" in place else ""
        raise InputError(
            f"Cannot import the {setting} '{value}': {failure(error)}.{hint}"
        ) from error
    if place == "__main__" and not hasattr(found, name.partition(".")[0]):
        raise _out_of_reach(value, setting)
    for part in name.split("."):
        if not hasattr(found, part):
            written = value.removesuffix(name)
            known = (written + each for each in dir(found) if not each.startswith("_"))
            raise unknown_name(setting, value, known)
        found = getattr(found, part)
    return Code(value, found, str(folder.absolute()))


def files_of(settings: Iterable[Any]) -> list[str]:
    """The Python files that these settings name."""
    places = (each.rpartition(":")[0] for each in settings if isinstance(each, str))
    return [place for place in places if place.endswith(".py")]


def failure(error: BaseException) -> str:
    """Describe an error in a user's code with its line, for places that show no traceback."""
    text = " ".join(f"{type(error).__name__}: {error}".split()).rstrip(".:")
    for frame in reversed(traceback.extract_tb(error.__traceback__)):
        if not frame.filename.startswith("<frozen") and not _is_installed(frame.filename):
            return f"{text:.400} ({Path(frame.filename).name}, line {frame.lineno})"
    return f"{text:.400}"


def _out_of_reach(reference: str, setting: str) -> InputError:
    return InputError(
        f"The {setting} '{name_of(reference)}' was defined in a script, in a function or as a "
        f"lambda, so it cannot be imported. Pass it again as the setting {setting}."
    )


def _from_object(target: Any) -> Code:
    named = getattr(target, "func", target)  # a partial goes by its function
    if hasattr(named, "__qualname__"):
        name = named.__qualname__ if named is target else f"<{named.__name__}>"
    else:
        name = f"<{type(named).__name__}>"
    module = getattr(named, "__module__", None) or "__main__"
    file = getattr(sys.modules.get(module), "__file__", None)
    # Running a script again would repeat its work, and part of a package is no file of its own.
    if not file or module == "__main__" or "." in module or _is_installed(file):
        return Code(f"{module}:{name}", target)
    return Code(f"{Path(file).resolve()}:{name}", target, str(Path(file).resolve().parent))


def _run_file(path: Path) -> ModuleType:
    """Run the file as a module. It runs once, and again whenever it has been edited."""
    source = path.read_bytes()
    name = f"{path.stem}_{hashlib.sha256(bytes(path) + source).hexdigest()[:12]}".replace(".", "_")
    if name not in sys.modules:
        module = sys.modules[name] = ModuleType(name)
        module.__file__ = str(path)
        try:
            exec(compile(source, path, "exec", dont_inherit=True), vars(module))
        except BaseException:
            del sys.modules[name]
            raise
    return sys.modules[name]


@contextmanager
def _on_path(folder: str) -> Iterator[None]:
    """Look for modules in `folder` too, but only after all that are installed."""
    sys.path.append(folder)
    try:
        yield
    finally:
        del sys.path[len(sys.path) - 1 - sys.path[::-1].index(folder)]


def _is_installed(file: str) -> bool:
    libraries = [*site.getsitepackages(), site.getusersitepackages()]
    libraries += [str(Path(site.__file__).parent), str(Path(__file__).parent)]
    return any(Path(file).is_relative_to(library) for library in libraries)


def _pickled(target: Any) -> bytes:
    """Pickle by value if the module is the user's own and that works, and otherwise by name."""
    module = sys.modules.get(getattr(getattr(target, "func", target), "__module__", ""))
    file = getattr(module, "__file__", None)
    by_value = cloudpickle.list_registry_pickle_by_value()
    if module and file and not _is_installed(file) and module.__name__ not in by_value:
        cloudpickle.register_pickle_by_value(module)
        try:
            with suppress(TypeError, ValueError):  # it holds something such as a lock
                return cloudpickle.dumps(target)
        finally:
            cloudpickle.unregister_pickle_by_value(module)
    return cloudpickle.dumps(target)


def _arrive(reference: str, folder: str, pickled: bytes) -> Code:
    is_importable = bool(folder) and not files_of([reference])
    if is_importable:  # importing it also does whatever else its module sets up
        with suppress(InputError):
            return bind(reference, "code", Path(folder))
    try:
        with _on_path(folder or str(Path.cwd())):
            return Code(reference, cloudpickle.loads(pickled), folder)
    except ImportError:  # it came by name, from a file that this process has not run
        return bind(reference, "code")
