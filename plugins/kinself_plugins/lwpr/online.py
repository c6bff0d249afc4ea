"""One learned function of the joints: updated online, and refitted as its samples grow."""

from __future__ import annotations

from functools import partial
from typing import Any

import numpy as np
from scipy.spatial import KDTree

from kinself.geometry import Array
from kinself_plugins.arrays import in_batches
from kinself_plugins.lwpr import batch_init
from kinself_plugins.lwpr.confidence import Calibration
from kinself_plugins.lwpr.regression import Lwpr, LwprParams

REFIT_GROWTH = 1.25  # of the samples between two batch fits, which keeps the cost per sample flat
BATCH = 250  # rows at a time


class OnlineLwpr:
    """An `Lwpr` on standardised outputs, and the samples that it is refitted to."""

    def __init__(self, params: LwprParams, inputs: int, outputs: int, width: float | None) -> None:
        """`inputs` and `outputs` are n and m. With `width=None`, widths are chosen at each fit."""
        self._params = params
        self._fixed_widths = None if width is None else np.full(inputs, width)
        self._chosen_widths: Array | None = None
        self._rows = np.empty((0, inputs + outputs))
        self._n = inputs
        self._refitted_at = 0
        self._model: Lwpr | None = None
        self._output_mean = np.zeros(outputs)
        self._output_scale = 1.0
        self._calibration: Calibration | None = None
        self._tree: KDTree | None = None

    @property
    def trained(self) -> bool:
        return self._model is not None

    @property
    def model(self) -> Lwpr:
        if self._model is None:
            raise RuntimeError("lwpr has had too few samples")
        return self._model

    @property
    def inputs(self) -> Array:
        return self._rows[:, : self._n]

    def learn(self, inputs: Array, outputs: Array) -> None:
        """Learns `outputs` (B, m) at `inputs` (B, n), online or by a new batch fit."""
        self._rows = np.vstack([self._rows, np.hstack([inputs, outputs])])
        count = len(self._rows)
        self._tree = None
        if count < 2 * (self._n + 1):  # twice what one linear model needs
            return
        online_only = self._refitted_at >= batch_init.MAX_BATCH_SAMPLES
        if count >= REFIT_GROWTH * self._refitted_at and not online_only:
            self._refit()
            return
        for start in range(0, len(inputs), BATCH):
            part = slice(start, start + BATCH)
            self.model.update(inputs[part], self._standardized(outputs[part]))

    def _standardized(self, outputs: Array) -> Array:
        return (outputs - self._output_mean) / self._output_scale

    def _refit(self) -> None:
        x = self.inputs
        y = self._rows[:, self._n :]
        self._output_mean = y.mean(axis=0)
        self._output_scale = max(float(np.sqrt(y.var(axis=0).sum())), 1e-9)
        y = self._standardized(y)
        widths = self._fixed_widths
        if widths is None:
            start = self._chosen_widths if len(x) < 2 * self._refitted_at else None
            widths = batch_init.choose_widths(self._params, x, y, start)
            self._chosen_widths = widths
        self._model = batch_init.fit_batch(self._params, x, y, widths)
        self._calibration = None
        self._refitted_at = len(x)

    def predict(self, inputs: Array) -> Array:
        outputs = in_batches(self.model.predict, inputs, BATCH)
        return self._output_mean + self._output_scale * outputs

    def linearise(self, inputs: Array) -> tuple[Array, Array]:
        """The predictions (B, m) and their Jacobians (B, m, n)."""
        outputs, jacobians = in_batches(self.model.linearise, inputs, BATCH)
        return self._output_mean + self._output_scale * outputs, self._output_scale * jacobians

    def sigmas(self, inputs: Array) -> Array:
        """The expected RMS norm (B,) of each prediction's error."""
        if self._calibration is None:
            x, y = np.hsplit(self._rows[: self._refitted_at], [self._n])
            y = self._standardized(y)
            self._calibration = Calibration.of(self.model, x, y)
        if self._tree is None:
            self._tree = KDTree(self.inputs, balanced_tree=False)
        variances = partial(self._calibration.variances, self.model, self._tree)
        return np.asarray(self._output_scale * np.sqrt(in_batches(variances, inputs, BATCH)))

    def describe(self) -> dict[str, Any]:
        model = self.model
        return {
            "fields": len(model.fields),
            "pruned": model.pruned,
            "mean_projections": float(model.fields.projections.mean()),
        }
