"""The error for a feature whose extra is not installed."""

import importlib.util


def require(package: str, extra: str) -> None:
    try:
        found = importlib.util.find_spec(package)
    except (ImportError, ValueError):
        found = None
    if found is None:
        command = f'pip install ".[{extra}]"'
        raise ImportError(f"this needs {package}, from jaxopt-si[{extra}]. In the project's folder, run: {command}")
