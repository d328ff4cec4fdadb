"""Read config files and `--problem.*` options, before anything heavy is imported."""

import re
from collections.abc import Mapping, Sequence
from importlib.resources import files
from pathlib import Path
from typing import Any

import yaml

from fexlit.errors import FexlitError, excerpt, require
from fexlit.files import read_text
from fexlit.language.tokens import split_outside_brackets

FORMAT = 1
# With an example of each. They make a file unnecessary, and apply after any config.
SHORT_OPTIONS = {
    "--equation": "\"y'' + y = 0\"",
    "--domain": "'x = [0, 1]'",
    "--condition": "'y(0) = 1'",
    "--define": "'k = 2'",
}
MAX_BYTES = 5_000_000
_MAX_VALUES = 500_000
_PASTED = str.maketrans({"\u00a0": " ", "\u202f": " ", "“": '"', "”": '"', "\u200b": None})


class _Loader(yaml.SafeLoader):
    """Safe YAML that refuses a repeated key, and reads `1e-3` as a number and `010` as ten."""

    def construct_mapping(self, node: yaml.MappingNode, deep: bool = False) -> dict[Any, Any]:
        seen = set()
        for key, _ in node.value:
            if isinstance(key, yaml.ScalarNode) and key.value != "<<":
                line = key.start_mark.line + 1
                require(
                    key.value not in seen,
                    f"line {line}: the key {excerpt(key.value)} is given twice",
                )
                seen.add(key.value)
                key.tag = "tag:yaml.org,2002:str"
        return super().construct_mapping(node, deep)

    def construct_whole(self, node: yaml.ScalarNode) -> int | str:
        return int(node.value) if re.fullmatch(r"[-+]?[0-9]{1,400}", node.value) else node.value


_Loader.add_constructor("tag:yaml.org,2002:int", _Loader.construct_whole)
_Loader.add_constructor("tag:yaml.org,2002:timestamp", _Loader.construct_whole)
_Loader.add_implicit_resolver(
    "tag:yaml.org,2002:float",
    re.compile(r"^[-+]?[0-9]+\.?[0-9]*[eE][-+]?[0-9]{1,2}$"),
    list("-+0123456789"),
)


def parse_yaml(written: str) -> Any:
    text = re.sub(
        r"(?m)^[ \t]+", lambda indent: indent[0].expandtabs(4), written.translate(_PASTED)
    )
    try:
        content = yaml.load(text.replace("\t", " "), _Loader)
    except yaml.MarkedYAMLError as error:
        mark = error.problem_mark
        place = f"line {mark.line + 1}, column {mark.column + 1}: " if mark else ""
        near = written.splitlines()[max(0, mark.line - 1) : mark.line + 1] if mark else []
        if any(re.match(r" *\t", line) for line in near):
            raise FexlitError(
                f"{place}a tab in the indentation, which YAML forbids; use spaces"
            ) from None
        raise FexlitError(f"{place}not valid YAML ({error.problem})") from None
    except FexlitError:
        raise
    except (yaml.YAMLError, RecursionError, ValueError) as error:
        cause = (
            "nested too deeply" if isinstance(error, RecursionError) else str(error).splitlines()[0]
        )
        raise FexlitError(f"not valid YAML ({cause})") from None
    # Aliases let a short file stand for an enormous or circular one.
    stack, count = [(content, 0)], 0
    while stack:
        (value, depth), count = stack.pop(), count + 1
        require(count < _MAX_VALUES and depth < 20, "the file is too large or nested too deeply")
        if isinstance(value, dict | list):
            stack.extend(
                (v, depth + 1) for v in (value.values() if isinstance(value, dict) else value)
            )
    return content


def shipped_configs() -> dict[str, Path]:
    """Return the configs that come with fexlit, by name."""
    return {path.stem: path for path in sorted(Path(str(files("fexlit.configs"))).glob("*.yaml"))}


def read_config(name: str | Path) -> dict[str, Any]:
    """Read a file. `NAME` and `configs/NAME.yaml` fall back on the shipped config of that name."""
    path = Path(name)
    if not path.is_file() and str(name) in (path.stem, f"configs/{path.stem}.yaml"):
        path = shipped_configs().get(path.stem, path)
    text = read_text(path, MAX_BYTES)
    try:
        layer = checked_layer(parse_yaml(text))
    except FexlitError as error:
        raise FexlitError(f"{name}: {error}") from None
    problem = layer.get("problem")
    if isinstance(problem, dict) and (
        "data" in problem or re.search(r"(?i)\.(csv|tsv|txt|npy)\b", str(problem))
    ):
        layer["problem"] = {"files": str(path.parent), **problem}
    return layer


def checked_layer(content: Any) -> dict[str, Any]:
    require(content is not None, "the file is empty")
    require(isinstance(content, Mapping), "expected keys such as 'problem:' at the top")
    stray = [key for key in ("equation", "domain", "conditions") if key in content]
    require(not stray, f"'{''.join(stray[:1])}' belongs under 'problem:', indented")
    version = content.get("format", FORMAT)
    require(type(version) is int and version >= 1, "'format' must be a positive whole number")
    require(version <= FORMAT, f"format {version} is newer than this fexlit reads; upgrade fexlit")
    return {key: value for key, value in content.items() if key != "format"}


def layered_problem(earlier: Any, later: Any) -> Any:
    """A whole problem replaces the earlier one; a part, such as `dim`, amends it."""
    if not (isinstance(earlier, Mapping) and isinstance(later, Mapping)):
        return later
    return later if "domain" in later and "equation" in later else {**earlier, **later}


class Invocation:
    """The arguments of `fexlit fit`, with the problem and the checkpoint taken out.

    Attributes:
        amendments: In order, (keys under `problem`, value) for each layer and option.
        settings: In order, config layers and the options that are left for the LightningCLI.
    """

    def __init__(self, arguments: Sequence[str] = ()) -> None:
        self.amendments: list[Any] = []
        self.settings: list[str | dict[str, Any]] = []
        self.checkpoint: Path | None = None
        remaining, short = iter(arguments), dict[str, list[str]]()
        for argument in remaining:
            flag, equals, value = argument.partition("=")
            if flag in SHORT_OPTIONS:
                value = value if equals else next(remaining, "")
                require(value and not value.startswith("--"), f"{flag} needs a value")
                short.setdefault(flag, []).append(value)
                continue
            if flag not in ("-c", "--config", "--ckpt_path", "--problem") and not flag.startswith(
                "--problem."
            ):
                self.settings.append(argument)
                continue
            value = value if equals else next(remaining, "")
            require(value and not value.startswith("--"), f"{flag} needs a value")
            if flag == "--ckpt_path":
                self.checkpoint = None if value == "null" else Path(value)
            elif flag.startswith("--problem"):
                self.amendments.append((flag.split(".")[1:], parse_yaml(value)))
            else:
                self.add_layer(read_config(value))
        self._add_short_options(short)

    def _add_short_options(self, given: dict[str, list[str]]) -> None:
        self.amendments += [(["equation"], text) for text in given.get("--equation", [])]
        if "--condition" in given:
            self.amendments.append((["conditions"], given["--condition"]))
        for flag in ("--domain", "--define"):
            for entry in [
                e for text in given.get(flag, []) for e in split_outside_brackets(text, "[,;]")
            ]:
                pair = re.fullmatch(r"\s*(.+?)(?:\s*[=:]| in )\s*(.+)", entry, re.DOTALL)
                if pair is None:
                    raise FexlitError(
                        f"{flag}: write it as {SHORT_OPTIONS[flag]}, not {excerpt(entry)}"
                    )
                value: Any = pair[2].strip()
                if flag == "--domain":
                    value = split_outside_brackets(
                        value[1:-1] if value[0] in "[(" else value, r",|\.\."
                    )
                self.amendments.append(([flag[2:], pair[1]], value))

    def add_layer(self, layer: dict[str, Any]) -> None:
        layer = dict(layer)
        if "problem" in layer:
            self.amendments.append(([], layer.pop("problem")))
        if path := layer.pop("ckpt_path", None):
            self.checkpoint = Path(str(path))
        self.settings.append(layer)

    @property
    def shows_progress(self) -> bool:
        """Whether nothing turns the progress off, or asks for a text in place of a run."""
        return not re.search(
            r"(?i)enable_progress_bar\W+false|--print_config|[-.]help\b|'-h'", str(self.settings)
        )

    def description(self, stored: Any = None) -> Any:
        """Return the problem after all layers and options, on top of a checkpoint's, if any."""
        problem = stored
        for keys, value in self.amendments:
            keys = ["equation"] if keys == ["equations"] else keys
            value = value if keys else _with_one_key_for_equations(value)
            problem = _amended(problem, keys, value) if keys else layered_problem(problem, value)
        return problem


def _with_one_key_for_equations(problem: Any) -> Any:
    """`equation` and `equations` are the same key, so that either overrides the other."""
    if not isinstance(problem, Mapping) or "equation" in problem:
        return problem
    return {"equation" if key == "equations" else key: value for key, value in problem.items()}


def _amended(content: Any, keys: list[str], value: Any) -> Any:
    if not keys:
        return value
    content = content if isinstance(content, Mapping) else {}
    return {**content, keys[0]: _amended(content.get(keys[0]), keys[1:], value)}
