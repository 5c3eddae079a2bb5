"""What a worker process passes on to its parent."""

import logging

import cloudpickle

from jaxeeg.evaluation.workers import Workers
from jaxeeg.training.interrupts import Interrupts


def test_a_workers_warning_reaches_the_parents_log_and_is_not_printed_beside_it(caplog, capfd):
    def warn(state, item):
        logging.basicConfig()  # As some libraries do.
        logging.getLogger("jaxeeg.test").warning("Something is odd.")

    with Workers(1, cloudpickle.dumps(lambda *_: None), Interrupts()) as workers:
        list(workers.map(warn, [0]))
    assert caplog.text.count("Something is odd.") == 1
    assert "Something is odd." not in capfd.readouterr().err
