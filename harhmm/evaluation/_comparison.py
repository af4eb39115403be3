"""Compare finished runs: the settings that differ, the scores over seeds, and paired tests."""

import json
import os
import re
from collections.abc import Iterable
from itertools import combinations
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from harhmm._errors import InputError
from harhmm._io.files import PathLike, replacing
from harhmm._io.progress import print_rows, print_table
from harhmm.data import write_csv
from harhmm.evaluation._folder import find_runs
from harhmm.evaluation._measures import paired_tests

_LONGEST_LABEL, _WIDEST_TABLE = 64, 160  # characters
_SCORES = ("validation_error", "test_error")
# These settings do not make two runs different experiments.
_INCIDENTAL = ("out", "seed", "cache", "logger", "hparams_search", "target")


class _Run(NamedTuple):
    folder: Path
    metrics: dict[str, Any]
    settings: dict[str, str]  # the keys of the configuration, and each group's choice
    overridden: list[str]


def _flat(value: Any, key: str = "") -> dict[str, str]:
    if not isinstance(value, dict):
        return {key: f"{value:.6g}" if isinstance(value, float) else str(value)}
    parts = (_flat(item, f"{key}.{name}".lstrip(".")) for name, item in value.items())
    return {name: text for part in parts for name, text in part.items()}


def _read(folder: Path) -> _Run:
    import yaml

    found: list[dict[str, Any]] = []
    for file in (folder / name for name in ("metrics.json", "run.json", "config.yaml")):
        parse = json.loads if file.suffix == ".json" else yaml.safe_load
        try:
            found.append(dict(parse(file.read_text("utf-8"))) if file.exists() else {})
        except (OSError, ValueError, TypeError, yaml.YAMLError):
            raise InputError(f"{file}: cannot be read as the file of a run") from None
    metrics, about, config = found
    overridden = [
        override.partition("=")[0].lstrip("+~") for override in about.get("overrides", [])
    ]
    settings = _flat(config) | about.get("choices", {})
    return _Run(folder, metrics, settings, overridden if config else list(settings))


def _differing_keys(runs: list[_Run]) -> list[str]:
    """Name the overridden keys that differ, and any others that are needed to tell runs apart."""
    every = dict.fromkeys(key for run in runs for key in run.settings)
    differing = [
        key
        for key in every
        if key.partition(".")[0] not in _INCIDENTAL
        and len({run.settings.get(key) for run in runs}) > 1
    ]
    overridden = dict.fromkeys(key for run in runs for key in run.overridden)
    shown = [key for key in overridden if key in differing]
    for one, other in combinations(runs, 2):
        if all(one.settings.get(key) == other.settings.get(key) for key in shown):
            shown += [key for key in differing if one.settings.get(key) != other.settings.get(key)]
    return shown


class Comparison:
    """The scores of several runs. Runs that differ only in their seed share a row.

    Args:
        runs: the folders of runs, of sweeps, or of `harhmm evaluate`.

    Attributes:
        table: a row for each setting, with the least validation error first. It has the values
            that differ, the `runs`, and the mean of `validation_error` and of `test_error` over
            them in percent, each with its standard deviation in a column that ends in `_sd`.
            `t_test_p` and `wilcoxon_p` test a row's errors against the first row's, paired by
            subject. They are missing if the two rows are not of the same data and subjects.
        per_subject: the test error of each subject (a column) in each row, as a mean over seeds.
        measure: the metric behind the test error: "time_error" if all runs have it, else "arer".

    Examples:
        >>> import tempfile
        >>> with tempfile.TemporaryDirectory() as folder:
        ...     _ = Path(folder, "metrics.json").write_text('{"arer": 4.0}')
        ...     Comparison([folder]).table["test_error"].tolist()
        [4.0]
    """

    def __init__(self, runs: Iterable[PathLike]) -> None:
        folders: list[Path] = []
        for path in map(Path, [runs] if isinstance(runs, str | Path) else runs):
            found = [path] if (path / "metrics.json").is_file() else find_runs(path)
            if not found:
                raise InputError(f"{path}: holds no finished run, that is no metrics.json")
            folders += found
        read = [_read(folder) for folder in {f.resolve(): f for f in folders}.values()]
        if not read:
            raise InputError("there is no run to compare")
        tested = [run for run in read if "arer" in run.metrics]
        self.measure = "time_error" if all("time_error" in r.metrics for r in tested) else "arer"
        self._root = os.path.commonpath([run.folder.resolve().parent for run in read])
        self._keys = _differing_keys(read)
        groups: dict[tuple[str, ...], list[_Run]] = {}
        for run in read:
            groups.setdefault(tuple(run.settings.get(k, "") for k in self._keys), []).append(run)
        rows = pd.DataFrame([self._row(values, group) for values, group in groups.items()])
        order = rows.sort_values("validation_error", kind="stable").index
        ordered = [list(groups.values())[number] for number in order]
        self.per_subject = pd.DataFrame([self._by_subject(group) for group in ordered])
        tests = pd.DataFrame([self._tests(number, ordered) for number in range(len(ordered))])
        self.table = rows.loc[order].reset_index(drop=True).join(tests.astype(float))

    def _row(self, values: tuple[str, ...], runs: list[_Run]) -> dict[str, Any]:
        row: dict[str, Any] = dict(zip(self._keys, values, strict=True))
        row["runs"] = " ".join(str(run.folder.resolve().relative_to(self._root)) for run in runs)
        for name, metric in zip(_SCORES, ("validation_error", self.measure), strict=True):
            scores = pd.Series([run.metrics.get(metric) for run in runs], dtype=float)
            row |= {name: scores.mean(), f"{name}_sd": scores.std()}
        return row

    def _by_subject(self, runs: list[_Run]) -> pd.Series:
        tables = [run.metrics.get("per_subject", {}) for run in runs]
        errors = [{s: scores.get(self.measure) for s, scores in t.items()} for t in tables]
        return pd.DataFrame(errors, dtype=float).mean()

    def _tests(self, number: int, groups: list[list[_Run]]) -> dict[str, float | None]:
        sources = [
            [groups[row][0].settings.get(key) for key in ("data._target_", "data.path")]
            for row in (number, 0)
        ]
        errors, best = (self.per_subject.iloc[row].dropna() for row in (number, 0))
        paired = sources[0] == sources[1] and errors.index.equals(best.index)
        found = paired_tests(errors, best) if paired else {}
        return {name: found.get(name) for name in ("t_test_p", "wilcoxon_p")}

    def _settings_in_words(self) -> list[str]:
        rows = self.table[self._keys].to_numpy()
        return [
            " ".join(f"{k}={v}" for k, v in zip(self._keys, row, strict=True) if v) for row in rows
        ]

    @property
    def labels(self) -> list[str]:
        """A name for each row: the values that differ if those are short, or else its runs."""
        texts = [re.sub(r"\b(model|data)\.", "", text) for text in self._settings_in_words()]
        return texts if 0 < max(map(len, texts)) <= _LONGEST_LABEL else list(self.table["runs"])

    def _formatted(self) -> pd.DataFrame:
        shown = self.table[[*self._keys, "runs"]].copy()
        for name in _SCORES:
            shown[name.replace("_", " ") + ", %"] = [
                (f"{mean:.2f}" if np.isfinite(mean) else "")
                + (f" +/- {sd:.2f}" if np.isfinite(sd) else "")
                for mean, sd in zip(self.table[name], self.table[f"{name}_sd"], strict=True)
            ]
        if self.table["wilcoxon_p"].notna().any():
            p_values = self.table["wilcoxon_p"]
            shown["p against the first"] = ["" if np.isnan(p) else f"{p:.2g}" for p in p_values]
        return shown

    def report(self, folder: PathLike) -> None:
        """Print the table, and write `comparison.csv` and `comparison.png`.

        Args:
            folder: where to write them.
        """
        from harhmm.evaluation import plots

        title, shown = "Runs by validation error, as mean +/- standard deviation", self._formatted()
        if len(repr(self).partition("\n")[0]) > _WIDEST_TABLE:
            print_table(
                "Settings", dict(zip(shown["runs"], self._settings_in_words(), strict=True))
            )
            shown = shown.drop(columns=self._keys)
        print_rows(title, shown)
        print("Choose by the validation error. p is Wilcoxon's, paired over the test subjects.")
        write_csv(self.table, table := Path(folder, "comparison.csv"))
        with replacing(image := table.with_suffix(".png")) as draft:
            plots.comparison(self.table, self.per_subject, self.labels).savefig(draft, dpi=150)
        print(f"Written: {table} and {image}")

    def __repr__(self) -> str:
        return str(self._formatted().to_string(index=False))

    def _repr_html_(self) -> str:
        return str(self._formatted().to_html(index=False))
