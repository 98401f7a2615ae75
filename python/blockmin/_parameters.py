"""The estimators' parameters, which are the program's flags."""

from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass
from os import PathLike
from typing import Any, TypeAlias

Column: TypeAlias = str | int
Columns: TypeAlias = Column | Sequence[Column]
PerFeature: TypeAlias = float | Sequence[float] | Mapping[Any, float]
Path: TypeAlias = str | PathLike[str]


@dataclass(kw_only=True, repr=False, eq=False)
class Resources:
    mem_limit: str | int | None = None
    threads: int | None = None
    work_dir: Path | None = None
    page_cache: str | None = None
    verbose: bool | int = False


@dataclass(kw_only=True, repr=False, eq=False)
class Dialect:
    """How files are written, for training and for scoring alike."""

    missing: str | None = None
    na_values: Sequence[str] | None = None
    date_format: str | None = None
    unseen: str | None = None
    header: bool | None = None
    delimiter: str | None = None
    decimal: str | None = None
    quote: str | None = None
    encoding: str | None = None
    input_format: str | None = None
    phenotypes: Path | None = None


@dataclass(kw_only=True, repr=False, eq=False)
class Reading(Dialect, Resources):
    formula: str | None = None
    ignore: Columns | None = None
    categorical: Columns | None = None
    interact: str | Sequence[str | tuple[Column, Column]] | None = None
    hash_bits: int | None = None
    offset: Column | None = None
    exposure: Column | None = None
    weight_column: Column | None = None
    fold_column: Column | None = None
    time_column: Column | None = None
    cluster: Columns | None = None
    query: Column | None = None
    row_weights: Path | None = None
    multi_label: bool = False
    precision: str | None = None
    rff: int | None = None
    rff_gamma: float | None = None
    seed: int = 0


@dataclass(kw_only=True, repr=False, eq=False)
class Problem(Reading):
    loss: str | None = None
    penalty: str | None = "l1"
    l1_ratio: float | None = None
    fit_intercept: bool = True
    standardize: bool = False
    groups: Sequence[Columns] | Path | None = None
    unpenalized: Columns | None = None
    penalty_factor: PerFeature | None = None
    lower: PerFeature | None = None
    upper: PerFeature | None = None
    tol: float | None = None
    max_passes: int | None = None
    max_time: float | str | None = None
    blocks: int | None = None
    polish: str | None = None


@dataclass(kw_only=True, repr=False, eq=False)
class ForClasses:
    class_weight: str | Mapping[Any, float] | None = None


@dataclass(kw_only=True, repr=False, eq=False)
class ForAmounts:
    huber_delta: float | None = None
    quantile: float | None = None
    epsilon: float | None = None
    tweedie_power: float | None = None
    theta: float | None = None


@dataclass(kw_only=True, repr=False, eq=False)
class ForSurvival:
    ties: str | None = None


@dataclass(kw_only=True, repr=False, eq=False)
class OneLambda:
    lam: float | None = None
    C: float | None = None
    standard_errors: str | None = None
    warm_start: bool = False
    init: Path | None = None
    checkpoint: Path | None = None
    checkpoint_every: int | None = None
    solver: str | None = None
    eta: float | None = None
    rho: float | None = None
    multiplier_step: float | None = None
    step: float | None = None
    batch: int | None = None
    sample: float | None = None
    sample_growth: float | None = None
    sweeps: int | None = None


@dataclass(kw_only=True, repr=False, eq=False)
class Grid:
    lambdas: Sequence[float] | None = None
    points: int | None = None
    lambda_max: float | None = None
    lambda_min: float | None = None
    checkpoint: Path | None = None


@dataclass(kw_only=True, repr=False, eq=False)
class Validation(Grid):
    folds: int | None = None
    cv: int | Iterable[tuple[Any, Any]] | object = None
    metric: str | None = None
    pick: str = "best"
