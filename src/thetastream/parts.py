"""The parts of an online EM estimator, from which you can put together a new one.

``StreamingEM`` joins a ``Source`` of statistics to an ``Averaging`` rule, and supplies Λ,
Polyak-Ruppert averaging, streaming, checkpoints and both back ends. Either part can be your own;
``examples/new_estimator.py`` writes a rule.

>>> import thetastream as ts
>>> model = ts.models.LocalLevel()
>>> y = model.simulate({"sigma_x": 1.0, "sigma_y": 1.0}, 300, seed=0).y
>>> source, rule = ts.parts.smoother(model, "kalman"), ts.parts.Batches(100)
>>> ts.parts.StreamingEM(model, source=source, averaging=rule).fit(y).n_updates
3
"""

from thetastream.estimators.averaging import Batches, Scheduled
from thetastream.estimators.em import StreamingEM
from thetastream.estimators.introspection import Introspective
from thetastream.estimators.parts import READY, Averaging, Source
from thetastream.estimators.smoothers import smoother
from thetastream.numerics.state import record
from thetastream.streaming.loop import OK

__all__ = [
    "OK",
    "READY",
    "Averaging",
    "Batches",
    "Introspective",
    "Scheduled",
    "Source",
    "StreamingEM",
    "record",
    "smoother",
]
