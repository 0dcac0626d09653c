"""Whom a home assigns when it has stored no choice."""

from support.parties import Parties, small_hnd

from gkr_hnd.crypto.keys import SecretKey
from gkr_hnd.workers.home.assignments import Assignments
from gkr_hnd.workers.home.home import Home
from gkr_hnd.workers.home.identity import Role


def test_the_provers_own_evaluator_is_listed_only_if_it_is_alone_or_chosen(tmp_path):
    home, model = (
        Home.create(tmp_path, [Role.CLIENT, Role.VERIFIER]),
        Parties.random(small_hnd(blocks=1)).model,
    )
    prover, own, other = (SecretKey(bytes([n]) * 32).public for n in range(3))
    home.trust("acme", {Role.PROVER: prover, Role.EVALUATOR: own})
    assert Assignments(home, model)["0"].evaluators == (own,)
    home.trust("beta", {Role.EVALUATOR: other})
    assert Assignments(home, model)["0"].evaluators == (other,)
    home.models.folder(model.id).mkdir(parents=True)
    Assignments(home, model).choose(["0"], None, ["acme", "beta"])
    assert Assignments(home, model)["0"].evaluators == (own, other)
