"""The packages that only some files and frames need."""

from importlib.util import find_spec

from svymix.errors import InputError


def require(package: str, purpose: str = "This format") -> None:
    """Say how to install a package that is needed and absent."""
    if find_spec(package.replace("-", "_")) is None:
        raise InputError(f"{purpose} needs {package}. Run: python -m pip install {package}")
