import pytest
from support.parties import dropped

from gkr_hnd.crypto.errors import Reason
from gkr_hnd.crypto.keys import SecretKey, key_id, seal, verify_signature

ALICE, BOB = SecretKey(b"a" * 32), SecretKey(b"b" * 32)
ORDER = 2**252 + 27742317777372353535851937790883648493
IDENTITY = (1).to_bytes(32, "little")


def test_a_key_is_its_seed():
    key = SecretKey.generate()
    assert SecretKey(key.seed).sign(b"message") == key.sign(b"message")
    assert key_id(SecretKey(key.seed).public) == key_id(key.public) != key_id(SecretKey.generate().public)


def test_a_signature_holds_for_one_key_and_message_and_has_one_form():
    signature = ALICE.sign(b"message")
    verify_signature(ALICE.public, b"message", signature)
    unreduced = signature[:32] + (int.from_bytes(signature[32:], "little") + ORDER).to_bytes(32, "little")
    for forged in (
        (BOB.public, b"message", signature),
        (ALICE.public, b"massage", signature),
        (ALICE.public, b"message", unreduced),
        (ALICE.public, b"message", signature[:-1]),
        (ALICE.public[:-1], b"message", signature),
        (IDENTITY, b"message", IDENTITY + bytes(32)),  # meets the equation for every message
    ):
        with dropped(Reason.SIGNATURE):
            verify_signature(*forged)


def test_only_its_addressee_opens_a_box():
    box = seal(ALICE.public, b"expected values")
    assert b"expected values" not in box
    assert ALICE.unseal(box) == b"expected values"
    for key, data in ((BOB, box), (ALICE, box[:-1]), (ALICE, box + b"\0"), (ALICE, b"")):
        with dropped(Reason.WRONG_KEY):
            key.unseal(data)


@pytest.mark.parametrize("key", [IDENTITY, bytes(32), b"short"])
def test_nothing_is_sealed_to_a_degenerate_key(key):
    with dropped(Reason.WRONG_KEY):
        seal(key, b"message")
