import hashlib

import numpy as np

from gkr_hnd.crypto.field import P
from gkr_hnd.crypto.hashing import Blob, digest
from gkr_hnd.crypto.transcript import Transcript


def sha256(tag, *parts):
    framed = (len(part).to_bytes(8, "little") + part for part in (b"gkr-hnd/1/" + tag, *parts))
    return hashlib.sha256(b"".join(framed)).digest()


def challenge_after(statement, *messages, label="r"):
    transcript = Transcript(statement)
    for message in messages:
        transcript.absorb(*message)
    return transcript.challenge(label)


def test_a_digest_frames_its_tag_and_parts():
    assert digest("tag", b"ab", b"", b"c") == sha256(b"tag", b"ab", b"", b"c")
    assert Blob(b"abc").digest == sha256(b"blob", b"abc")


def test_a_frame_counts_bytes_not_items():
    values = np.arange(6.0).reshape(2, 3)
    assert digest("tag", values.data) == sha256(b"tag", values.tobytes())


def test_a_challenge_is_64_hash_bytes_reduced():
    def entry(kind, *parts):
        return kind + b"".join(len(part).to_bytes(8, "little") + part for part in parts)

    stream = entry(b"M", b"gkr-hnd/1/transcript", b"s") + entry(b"M", b"m", b"x") + entry(b"C", b"r", b"\0")
    wide = hashlib.sha256(stream).digest() + hashlib.sha256(stream + entry(b"C", b"r", b"\1")).digest()
    assert challenge_after(b"s", ("m", b"x")) == int.from_bytes(wide, "little") % P


def test_no_two_histories_share_a_challenge():
    challenges = [
        challenge_after(b"s"),
        challenge_after(b"t"),
        challenge_after(b"s", label="q"),
        challenge_after(b"s", ("", b"")),
        challenge_after(b"s", ("r", b"")),
        challenge_after(b"s", ("r", b"\0"), ("r", b"\1")),
        challenge_after(b"s", ("a", b"bc")),
        challenge_after(b"s", ("ab", b"c")),
        challenge_after(b"sa", ("", b"bc")),
        challenge_after(b"s", ("a", b"b"), ("a", b"c")),
        challenge_after(b"s", ("a", b"c"), ("a", b"b")),
        *Transcript(b"s").point("r", 4)[1:],
    ]
    assert len(set(challenges)) == len(challenges)


def test_a_fork_goes_its_own_way():
    transcript = Transcript(b"s")
    assert transcript.fork().challenge("r") == transcript.challenge("r") == challenge_after(b"s")
