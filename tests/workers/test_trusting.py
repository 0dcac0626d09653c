"""Which keys `trust add` lets in."""

import pytest
from typer.testing import CliRunner

from gkr_hnd.crypto.keys import SecretKey
from gkr_hnd.pipeline.cli import app
from gkr_hnd.workers.home.home import Home
from gkr_hnd.workers.home.identity import Role, format_identity

BOB = {role: SecretKey(bytes([index]) * 32).public for index, role in enumerate(Role)}


def trust(home, *words):
    return CliRunner().invoke(app, ["trust", *words, "--home", str(home)])


def roles_of_bob(home):
    return {role for role, key in BOB.items() if key in Home(home).trusted(role)}


@pytest.mark.parametrize(
    ("flags", "roles"),
    [
        ([], set(Role)),
        (["--role", "prover"], {"prover"}),
        (["--role", "registrar,client", "--role", "prover"], {"registrar", "client", "verifier", "prover"}),
    ],
)
def test_a_party_is_trusted_in_the_named_roles_alone_until_it_is_removed(tmp_path, flags, roles):
    assert trust(tmp_path, "add", "bob", format_identity(BOB), *flags).exit_code == 0
    assert roles_of_bob(tmp_path) == roles
    assert trust(tmp_path, "remove", format_identity(BOB)).exit_code == 0
    assert not roles_of_bob(tmp_path)


@pytest.mark.parametrize(
    ("role", "cause"), [("evaluator", "has no evaluator key"), ("king", "is not a role")]
)
def test_a_role_that_the_identity_lacks_is_refused(tmp_path, role, cause):
    done = trust(tmp_path, "add", "bob", format_identity({Role.PROVER: BOB[Role.PROVER]}), "--role", role)
    assert (done.exit_code, cause in done.output) == (2, True)
    assert not (tmp_path / "trust").exists()


def test_one_party_cannot_pass_for_two(tmp_path):
    """That would take the shared-home note off its receipts."""
    line = format_identity(BOB)
    for _ in range(2):
        assert trust(tmp_path, "add", "bob", line, "--role", "prover").exit_code == 0
    done = trust(tmp_path, "add", "rob", line, "--role", "evaluator")
    assert (done.exit_code, "trusted as `bob` already" in done.output) == (2, True)
    assert roles_of_bob(tmp_path) == {"prover"}


@pytest.mark.parametrize(
    ("first", "second"), [([], ["--role", "prover"]), (["--role", "prover"], []), ([], [])]
)
def test_a_key_has_one_name(tmp_path, first, second):
    assert trust(tmp_path, "add", "bob", format_identity(BOB), *first).exit_code == 0
    for identity in (BOB, {Role.PROVER: BOB[Role.EVALUATOR]}):
        done = trust(tmp_path, "add", "rob", format_identity(identity), *second)
        assert (done.exit_code, "trusted as `bob` already" in done.output) == (2, True)


def test_a_further_host_trusts_the_party_whose_key_it_holds(tmp_path):
    home = Home.create(tmp_path, [Role.VERIFIER], given={Role.VERIFIER: SecretKey(bytes([2]) * 32)})
    assert BOB[Role.VERIFIER] in home.trust("bob", BOB, {Role.CLIENT, Role.VERIFIER}).values()


def test_removal_takes_every_name_that_an_earlier_release_let_a_key_have(tmp_path):
    Home.open(tmp_path).trust("other", {Role.PROVER: SecretKey(b"o" * 32).public})
    for name, roles in {"wide": Role, "narrow": [Role.PROVER], "third": [Role.EVALUATOR]}.items():
        (tmp_path / "trust" / name).write_text(format_identity({role: BOB[role] for role in roles}))
    assert Home(tmp_path).distrust("narrow") == ["narrow", "third", "wide"]
    assert list(Home(tmp_path).parties()) == ["self", "other"]
