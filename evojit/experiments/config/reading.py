"""Finds a config file, and reads it in whichever encoding an editor saved it."""

import codecs
import re
import shlex
import tomllib
from pathlib import Path
from typing import Any

from evojit.experiments.text import ExperimentError, brief, choose

MAX_CONFIG_BYTES = 1_000_000

# UTF-32 comes first, since its little-endian mark starts with that of UTF-16.
_BYTE_ORDER_MARKS = {
    codecs.BOM_UTF32_LE: "utf-32",
    codecs.BOM_UTF32_BE: "utf-32",
    codecs.BOM_UTF16_LE: "utf-16",
    codecs.BOM_UTF16_BE: "utf-16",
}


def bundled_configs() -> dict[str, Path]:
    """Return the configs that ship with evojit, by name. They are in the package or a checkout's configs/."""
    package = Path(__file__).resolve().parents[1]
    folder = package / "bundled" if (package / "bundled").is_dir() else package.parents[1] / "configs"
    return {path.stem: path for path in sorted(folder.glob("*.toml"))}


def find_config(name: str) -> Path:
    """Return the file at `name`, with or without its .toml, or else the bundled config of that name."""
    path = Path(name)
    if path.exists() and not path.is_dir():
        return path
    if Path(name + ".toml").is_file():
        return Path(name + ".toml")
    bundled = bundled_configs()
    cause = "it is a folder, not a config" if path.is_dir() else "no such file"
    if name not in bundled and (path / "config.toml").is_file():
        command = shlex.join(["evojit", "run", str(path / "config.toml"), "--out", name])
        raise ExperimentError(f"{name}: {cause}; to resume it, use `{command}`")
    try:
        chosen = choose(path.name.removesuffix(".toml"), bundled, "bundled config")
    except ExperimentError as error:
        raise ExperimentError(f"{name}: {cause}, and {error}") from None
    if path.name != name:
        raise ExperimentError(f"{name}: {cause}; for the bundled config, use `evojit run {chosen}`")
    return bundled[chosen]


def read_text(path: Path) -> str:
    """Return the text of a config, with no byte-order mark and with \\n for line ends."""
    with path.open("rb") as file:
        data = file.read(MAX_CONFIG_BYTES + 1)
    if len(data) > MAX_CONFIG_BYTES:
        raise ExperimentError(f"the file is larger than the limit of {MAX_CONFIG_BYTES:,} bytes for a config")
    encoding = _encoding(data)
    try:
        text = data.decode(encoding)
    except UnicodeDecodeError as error:
        line = data[: error.start].count(b"\n") + 1
        raise ExperimentError(f"line {line} is not {encoding.upper()} text; save the file as UTF-8") from None
    # Ctrl-Z is the end-of-file mark that some Windows tools still write.
    return re.sub(r"\r+\n|\r", "\n", text.lstrip("\ufeff").rstrip("\x1a"))


def parse_toml(text: str) -> dict[str, Any]:
    """Parse a TOML text. An error shows the faulty line, with advice for common mistakes."""
    try:
        return tomllib.loads(text)
    except RecursionError:
        raise ExperimentError("this is not a config: its brackets are nested too deeply") from None
    except ValueError as error:
        message = f"this is not valid TOML: {error}"
        if found := re.search(r"at line (\d+)", message):
            line = text.split("\n")[int(found[1]) - 1]
            message += f": {brief(line)}{_advice(line)}"
        raise ExperimentError(message) from None


def _encoding(data: bytes) -> str:
    for mark, encoding in _BYTE_ORDER_MARKS.items():
        if data.startswith(mark):
            return encoding
    # A config starts with an ASCII character, which has a zero byte in UTF-16.
    if b"\0" in data[:2]:
        return "utf-16-be" if data[0] == 0 else "utf-16-le"
    return "utf-8"


def _advice(line: str) -> str:
    """Return advice to append to the error about a line, or "" if it shows no common mistake."""
    for pattern, advice in [
        (r"^\s*(```|~~~)", "remove the code fence around the config"),
        (r"[\u2018\u2019\u201c\u201d]", "use straight quotes"),
        (r"[\u00a0\u2000-\u200b\u202f\u3000]", "replace the special space with an ordinary one"),
        (r"=\s*(True|False|TRUE|FALSE)\b", "write true and false in lower case"),
        (r"=\s*[-+]?\d+[, ]\d", "write numbers as 10000, 10_000, 1e4 or 0.5"),
        (r"=\s*\[?\s*[A-Za-z]", "put text in quotes"),
    ]:
        if re.search(pattern, line):
            return f"; {advice}"
    return ""
