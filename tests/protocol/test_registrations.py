"""What a model id binds, and what makes a signed registration a model."""

from dataclasses import replace

import numpy as np
import pytest
from support.cheaters import badly_signed, resigned, scene
from support.generating import gpt2_parties, small_gpt2
from support.parties import Parties, dropped, random_checkpoint, rejected, small_hnd
from support.segments import parties_for

from gkr_hnd.crypto.commitments.mlkzg import Parameters
from gkr_hnd.crypto.errors import BadInput, Reason, Rejected
from gkr_hnd.protocol.registration import Model, Registration
from gkr_hnd.protocol.wire.signed import Signed
from gkr_hnd.workers import registrar

ONE_BLOCK = small_hnd(blocks=1, vocabulary=5, context=4)


def model_with(**changes):
    return Model(resigned(scene().keys["registrar"], Registration, scene().job.model.signed, **changes))


def with_stage(**changes):
    *rest, last = scene().job.model.registration.stages
    return model_with(stages=(*rest, replace(last, **changes)))


def test_the_id_binds_every_tensor_the_numbers_and_the_parameters():
    checkpoint = random_checkpoint(ONE_BLOCK)
    source = registrar.Source(ONE_BLOCK, checkpoint.__getitem__)
    models = [
        Parties(source).model,
        Parties(source, fraction_bits=19).model,
        registrar.register(scene().keys["registrar"], Parameters.generate(6), source, lambda *kept: None),
        *(
            Parties.of(replace(ONE_BLOCK, **change), checkpoint).model
            for change in ({"heads": 3}, {"rms_epsilon": 1e-6}, {"attention_epsilon": 1e-6})
        ),
        *(Parties.of(ONE_BLOCK, checkpoint | {key: t + 2**-20}).model for key, t in checkpoint.items()),
    ]
    assert len({model.id for model in models}) == len(models)
    stages = [stage.id for model in models for stage in model.stages.values()]
    assert len(set(stages)) == len(stages)


def test_the_id_follows_values_and_not_their_dtype():
    half = {key: np.asarray(tensor, np.float16) for key, tensor in random_checkpoint(ONE_BLOCK).items()}
    double = {key: tensor.astype(np.float64) for key, tensor in half.items()}
    assert Parties.of(ONE_BLOCK, half).model.id == Parties.of(ONE_BLOCK, double).model.id


def test_a_registration_must_be_signed():
    assert model_with().id == scene().job.model.id
    with dropped(Reason.SIGNATURE):
        Model(badly_signed(scene().job.model.signed))


@pytest.mark.parametrize("name", ["family", "relation", "numeric_rules", "scheme"])
def test_unknown_rules_need_a_newer_version(name):
    with rejected(Reason.VERSION):
        model_with(**{name: "unknown"})


def test_pedersen_commitments_are_for_the_fixed_relation_of_format_2_alone():
    """No other kind of job ends with the opening that they need."""
    parties = parties_for("hnd")
    key, record = parties.keys["registrar"], parties.model.registration
    for changes in {"relation": "field"}, {"registrar": key.public, "source": bytes(32), "language": None}:
        with rejected(Reason.VERSION):
            Model(Signed.by(key, replace(record, **changes)))


def test_format_1_proves_attention_and_stores_a_tied_head_apart():
    old, new = gpt2_parties().model, parties_for("gpt2").model
    assert (old.direct, old.stages["head"].held["head"].origin) == (False, ("head", "head"))
    assert (new.direct, new.stages["head"].held["head"].origin) == (True, ("embed", "tokens"))


def test_stages_and_parameters_must_fit_the_family():
    record = scene().job.model.registration
    for changes in ({"stages": record.stages[:-1]}, {"stages": record.stages[::-1]}, {"g2": record.g2[:96]}):
        with rejected(Reason.REGISTRATION):
            model_with(**changes)


@pytest.mark.parametrize(
    "family",
    [
        small_hnd(heads=4),
        small_hnd(context=4),
        replace(small_gpt2(), heads=5),
        replace(small_gpt2(), activation="unknown"),
        replace(small_gpt2(), vocabulary=0),
    ],
)
def test_dimensions_must_fit_together(family):
    with pytest.raises(Rejected, match=r"reason registration: .* its dimensions"):
        model_with(family=family.tag, architecture=family.encode())


def test_tensors_must_fit_their_stage():
    stage = scene().job.model.registration.stages[-1]
    matrix, *middle, vector = stage.tensors
    for changes in (
        {"tile": stage.tile - 1},
        {"tensors": (matrix, *middle)},
        {"tensors": (vector, *middle, matrix)},
        {"tensors": (replace(matrix, tiles=matrix.tiles * 2), *middle, vector)},
        {"tensors": (replace(matrix, clear=vector.clear), *middle, vector)},
        {"tensors": (matrix, *middle, replace(vector, clear=b""))},
    ):
        with rejected(Reason.REGISTRATION):
            with_stage(**changes)


def test_commitments_are_validated_before_use():
    stage = scene().job.model.registration.stages[-1]
    matrix, *rest = stage.tensors
    outside = b"\x80" + bytes(46) + b"\x04"  # on the curve, but not in the subgroup
    tensors = (replace(matrix, tiles=outside + matrix.tiles[48:]), *rest)
    with pytest.raises(BadInput, match="registration cannot be used: a point is outside the subgroup"):
        with_stage(tensors=tensors).stages[stage.name].commitments(matrix.name).msm([])


@pytest.mark.parametrize(
    ("options", "message"),
    [({"fraction_bits": 7}, "8 to 24"), ({"fraction_bits": 25}, "8 to 24"), ({"relation": "x"}, "relation")],
)
def test_bad_options_are_named(options, message):
    with pytest.raises(BadInput, match=message):
        Parties.random(**options)


@pytest.mark.parametrize("value", [np.nan, 2.0**42])
def test_a_bad_tensor_is_named(value):
    with pytest.raises(BadInput, match=r"blocks\.0\.mlp\.a"):
        Parties.of(ONE_BLOCK, random_checkpoint(ONE_BLOCK) | {"blocks.0.mlp.a": np.array(value)})
