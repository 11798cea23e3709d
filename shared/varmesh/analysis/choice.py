"""When to leave the default law, which needs no planning data, for the calibrated one."""

import logging
import math

import numpy as np

from varmesh.analysis.prediction import predict
from varmesh.study import Study

_MAX_BUSES = 5000
_TOLERATED_SHARE = 0.05

log = logging.getLogger(__name__)


def calibrated_if_short(study: Study, optimum_w: float, tolerated_w: float) -> Study:
    """The same study, unless its law is predicted to miss more than this and that one less."""
    prediction = predict(study)
    reached_w = prediction.losses_w if prediction else math.inf
    if reached_w - optimum_w <= tolerated_w:
        return study
    other = study.changed(control=study.scenario.control.model_copy(update={"law": "calibrated"}))
    better = predict(other)
    return other if better and better.losses_w < reached_w else study


def with_default_law(study: Study) -> Study:
    """For a scenario that names no law. A profile may take the loads far from any calibration."""
    grid = study.grid
    if study.profile or len(grid.buses) > _MAX_BUSES or len(np.unique(grid.nominal_kv)) == 1:
        return study
    optimum_w = study.optimum().losses_w
    saving_w = study.losses_uncompensated_w - optimum_w
    chosen = calibrated_if_short(study, optimum_w, _TOLERATED_SHARE * abs(saving_w))
    if chosen is not study:
        log.warning(
            "%s names no law, and across its transformers the impedance law would miss much of "
            'the saving; using law = "calibrated", which is fitted to the grid\'s loads',
            study.source.name,
        )
    return chosen
