"""Builds the worker's service from its configuration."""

from __future__ import annotations

import hashlib
import json
from importlib.metadata import version
from typing import Any

from kinself.description.joints import JointLayout
from kinself.description.presets import load_preset
from kinself.description.urdf import read_urdf
from kinself.description.urdf.geometry import read_description
from kinself.learning import discovery
from kinself.learning.validation import ValidatedLearner
from kinself.store.store import Store
from kinself.worker.config import WorkerConfig
from kinself.worker.model_loader import ModelLoader
from kinself.worker.service import WorkerService


def build_service(config: WorkerConfig) -> WorkerService:
    layout = JointLayout(config.arm)
    choice = config.choice
    kind = discovery.load(choice.name, config.plugins, choice.source)
    plugin = discovery.with_options(kind, choice.options)
    description = load_preset(config.preset) if config.preset else None
    blueprint = description.chain if description and description.suits(layout.arm) else None
    if config.urdf:
        chain = read_urdf(config.urdf, config.urdf_tip, len(layout.arm.names))
        blueprint = chain.blueprint_for(layout.arm)
        if config.urdf_shapes and not description:
            description = read_description(config.urdf, chain)

    def make() -> ValidatedLearner:
        learner = ValidatedLearner(plugin(layout.arm))
        if blueprint:
            learner.start_from(blueprint)
        return learner

    store = Store(config.folder, write=False)
    inputs = config.model_dump(mode="json", include={"arm", "choice", "urdf_tip"})
    identity = _fingerprint([version("kinself"), inputs, blueprint and blueprint.origins.tolist()])
    loader = ModelLoader(store, layout, make, identity)
    return WorkerService(config, store, loader, description, blueprint)


def _fingerprint(value: Any) -> str:
    return hashlib.sha256(json.dumps(value, sort_keys=True).encode()).hexdigest()[:16]
