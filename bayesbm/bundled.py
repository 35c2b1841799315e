"""Where the example studies and their data are, in a wheel or in a checkout."""

from pathlib import Path

_PACKAGE = Path(__file__).parent
ROOT = _PACKAGE / "_bundled" if (_PACKAGE / "_bundled").is_dir() else _PACKAGE.parent
MODELS = ROOT / "models"
DATA = ROOT / "data"


def rule_systems() -> dict[str, Path]:
    return {path.stem: path for path in sorted((DATA / "rules").glob("*.*"))}


def example_names() -> list[str]:
    return sorted(path.stem for path in MODELS.glob("*.toml"))
