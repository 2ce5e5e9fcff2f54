"""Formulas may be parsed on many threads at once."""

import gc
import time
from concurrent.futures import ThreadPoolExecutor

from ispm.fields.syntax import parse, spelling


def test_threads_that_change_places_within_the_parser():
    """Before Python 3.11.8, a collection that let another thread in broke the parser's count."""

    def give_way(*_):
        time.sleep(1e-5)

    formulas = [" + ".join(["exp(a * b)"] * terms) for terms in range(2, 26)]
    thresholds = gc.get_threshold()
    gc.callbacks.append(give_way)
    gc.set_threshold(50, 10**6, 10**6)
    try:
        with ThreadPoolExecutor(4) as pool:
            trees = list(pool.map(parse, formulas))
    finally:
        gc.set_threshold(*thresholds)
        gc.callbacks.remove(give_way)
    assert list(map(spelling, trees)) == formulas
