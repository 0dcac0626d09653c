"""ML-KZG against the paper's equations, computed with py_ecc."""

import random

import numpy as np
import pytest
from py_ecc import optimized_bls12_381 as ecc
from py_ecc.bls.point_compression import decompress_G1, decompress_G2
from support.parties import parameters, rejected
from support.reference import extension

from gkr_hnd.crypto import curve, field
from gkr_hnd.crypto.commitments import mlkzg
from gkr_hnd.crypto.commitments.mlkzg import Parameters
from gkr_hnd.crypto.errors import BadInput, Reason
from gkr_hnd.crypto.exact.matrix import BOUND
from gkr_hnd.crypto.field import P
from gkr_hnd.crypto.header import with_header


def claim(variables):
    rng = random.Random(variables)
    table = field.vector(rng.randrange(P) for _ in range(2**variables))
    point = [rng.randrange(P) for _ in range(variables)]
    return table, point, extension(table, point, P)


def ecc_points(compressed):
    return [decompress_G1(int.from_bytes(part)) for part in curve.cut(compressed, 48)]


def verify(commitment, point, value, opening):
    mlkzg.verify(mlkzg.verifying_key(parameters().g2), commitment, point, value, opening)


def test_the_papers_commitment_and_pairing_equation():
    srs, (table, point, value) = Parameters.generate(2), claim(2)
    commitment = ecc.Z1
    for entry, base in zip(table, ecc_points(curve.compress(srs.basis(2).points)), strict=True):
        commitment = ecc.add(commitment, ecc.multiply(base, entry))
    assert ecc.eq(commitment, *ecc_points(curve.compress(srs.commit(table))))

    # e(cm − [v]₁, G₂)·Π_j e(−Q_j, [τ_j − r_j]₂) = 1
    left = ecc.add(commitment, ecc.neg(ecc.multiply(ecc.G1, int(value))))
    product = ecc.pairing(ecc.G2, left, final_exponentiate=False)
    for quotient, tau, r in zip(
        ecc_points(srs.open(table, point)), curve.cut(srs.g2, 96), point, strict=True
    ):
        tau = decompress_G2((int.from_bytes(tau[:48]), int.from_bytes(tau[48:])))
        shifted = ecc.add(tau, ecc.neg(ecc.multiply(ecc.G2, r)))
        product *= ecc.pairing(shifted, ecc.neg(quotient), final_exponentiate=False)
    assert ecc.final_exponentiate(product) == ecc.FQ12.one()


@pytest.mark.parametrize("variables", [1, 2, 5, 10])
def test_only_the_true_claim_opens(variables):
    table, point, value = claim(variables)
    commitment, opening = parameters().commit(table), parameters().open(table, point)
    verify(commitment, point, value, opening)
    for false in (
        (commitment, point, (value + 1) % P, opening),
        (curve.add(commitment, curve.G), point, value, opening),
        (commitment, [*point[:-1], point[-1] + 1], value, opening),
        (commitment, point, value, curve.compress(curve.G) + opening[48:]),
        (commitment, point, value, curve.compress(curve.INFINITY) * variables),
    ):
        with rejected(Reason.OPENING):
            verify(*false)
    for wrong_length in (b"", opening[:-48], opening + opening[:48]):
        with rejected(Reason.MALFORMED):
            verify(commitment, point, value, wrong_length)


@pytest.mark.parametrize("constant", [0, 7])
def test_a_constant_table_opens_with_points_at_infinity(constant):
    table, point = field.vector([constant] * 8), claim(3)[1]
    commitment, opening = parameters().commit(table), parameters().open(table, point)
    assert commitment == curve.multiply(curve.G, constant)
    assert opening == curve.compress(curve.INFINITY) * 3
    verify(commitment, point, constant, opening)
    with rejected(Reason.OPENING):
        verify(commitment, point, constant + 1, opening)


@pytest.mark.parametrize("entries", [[0], [-5], [3, 3, 3], [1, -200, 0, 9, 4], [BOUND, -BOUND] * 4])
def test_short_integers_commit_as_field_elements_do(entries):
    padded = field.vector(x % P for x in entries + [0] * (8 - len(entries)))
    assert parameters().commit_integers(3, np.array(entries)) == parameters().commit(padded)


def test_each_setup_is_fresh_and_survives_its_file():
    first, second = Parameters.generate(1), Parameters.generate(1)
    assert first.g2 != second.g2
    assert Parameters(first.data).digest == first.digest != second.digest


def test_damaged_parameters_are_refused():
    data, count = parameters().data, mlkzg.MAX_VARIABLES + 1
    too_many = bytes([count]) + bytes(96 * (count + 2 ** (count + 1) - 1))
    for damaged in (data[:-1], data + b"\0", *(with_header("parameters", body) for body in (b"", too_many))):
        with rejected(Reason.MALFORMED):
            Parameters(damaged)


@pytest.mark.parametrize(
    ("data", "message"),
    [
        (b"", "not a gkr-hnd parameters file"),
        (b"gkr-hnd parameters 01\n", "not a gkr-hnd parameters file"),
        (b"gkr-hnd receipt 1\n", "receipt file, not a parameters file"),
        (b"gkr-hnd parameters 999\n", "Upgrade"),
    ],
)
def test_another_kind_of_file_is_named(data, message):
    with pytest.raises(BadInput, match=message):
        Parameters(data)
