"""The constants that the objective leaves out of each record's log density.

They do not move an estimate, but models with different distributions or sds need them to be
compared.
"""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np
from scipy.special import gammaln, xlogy

from ispm.fields.graph import Evaluator, Node
from ispm.numerics.arrays import Floats
from ispm.observations.compositions import OF_SHARES, CompositionTerm
from ispm.observations.increments import IncrementTerm
from ispm.observations.term import Term
from ispm.observations.values import ValueTerm

DENSITY_OF_SHARES = "a density of shares"

_OF_COUNTS = "a probability of counts"
_OF_VALUES = "a density of values"
_LOG_ROOT_2_PI = np.log(2 * np.pi) / 2
_NEGLIGIBLE = 1e-5  # Added to each share of a multinomial.

Read = Callable[[Node], Floats]


class LogConstants(NamedTuple):
    """What makes minus a term into each record's log density, times its weight.

    Attributes:
        measure: What it is then a density of. Only densities of the same thing can be compared.
    """

    values: Floats
    measure: str


def log_constants(term: Term, value: Evaluator, records: int) -> LogConstants | None:
    """A data set's constants; None if a weight or the like is estimated, so that there are none.

    Args:
        value: Works out nodes that read only data.
    """
    assert isinstance(term, ValueTerm | IncrementTerm | CompositionTerm)
    is_estimated = False

    def read(node: Node) -> Floats:
        nonlocal is_estimated
        is_estimated |= bool(node.reads)
        if node.reads:
            return np.ones((records, 1))
        return np.asarray(value(node).expand({"row": records}).values).reshape(records, -1)

    weight = (read(term.weight) * read(term.used))[:, 0]
    with np.errstate(all="ignore"):
        constants, measure = (
            _of_samples(term, read) if isinstance(term, CompositionTerm) else _of_values(term, read)
        )
        weighted = np.where(weight > 0, weight * constants[:, 0], 0.0)
    return None if is_estimated else LogConstants(weighted, measure)


def _of_values(term: ValueTerm | IncrementTerm, read: Read) -> LogConstants:
    observed = read(term.observed)
    constants = np.full(observed.shape, 0.0 if term.distribution == "gamma" else -_LOG_ROOT_2_PI)
    if term.distribution == "lognormal":
        constants -= np.log(observed)
    if isinstance(term, ValueTerm) and term.sd_is_constant:
        constants -= np.log(read(term.sd))
    if isinstance(term, IncrementTerm) and term.robust is not None:
        return LogConstants(constants, f"a {term.distribution} plus {read(term.robust).max():g}")
    # A catch of zero has no density on its own scale.
    is_root = term.distribution == "sqrt_normal"
    return LogConstants(constants, "a density of square roots" if is_root else _OF_VALUES)


def _of_samples(term: CompositionTerm, read: Read) -> LogConstants:
    shares = read(term.observed)
    none = np.zeros((len(shares), 1))
    if term.distribution in OF_SHARES:
        zeros = "" if shares.all() else f", with {read(term.constant_observed).max():g} for a zero"
        return LogConstants(none, DENSITY_OF_SHARES + zeros)
    if term.distribution == "robust_normal":
        added = f", with {read(term.constant).max():g} added" if term.is_rescaled else ""
        return LogConstants(none, f"the robust normal{added}")
    if term.theta is not None:
        return LogConstants(none, _OF_COUNTS)
    if term.pooled_into is not None:
        pooled = np.zeros(shares.shape)
        into = read(term.pooled_into).astype(int)
        np.add.at(pooled, (np.arange(len(shares))[:, None], into), shares)
        shares = pooled
    size = read(term.sample_size)
    counts = size * shares
    by_bin = xlogy(counts, shares) - gammaln(counts + 1)
    constants = gammaln(size + 1) + by_bin.sum(axis=1, keepdims=True)
    padding = [read(node).max() for node in (term.constant, term.constant_observed)]
    if max(padding) <= _NEGLIGIBLE:
        return LogConstants(constants, _OF_COUNTS)
    return LogConstants(constants, "a multinomial with {:g} and {:g} added".format(*padding))
