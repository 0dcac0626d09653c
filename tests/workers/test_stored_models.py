"""What a home refuses when it takes a model in, and when it reads one back."""

import shutil

import pytest
from support.parties import parameters, rejected
from support.segments import parties_for, source_of

from gkr_hnd.crypto.errors import BadInput, Reason
from gkr_hnd.crypto.header import with_header
from gkr_hnd.workers.admission import Demands, Offer, admit
from gkr_hnd.workers.checker import check_registration
from gkr_hnd.workers.home.home import Home
from gkr_hnd.workers.home.identity import Role
from gkr_hnd.workers.home.models import read_parameters
from gkr_hnd.workers.home.naming import attested_name, offer_name


def offer(seed=0, name="m", **rest):
    return Offer(parties_for("hnd", seed=seed).model, b"", name, **rest)


def take(home, offered, name=None, **options):
    return admit(home, offered, Demands(unchecked=True), name, **options)


@pytest.fixture
def home(tmp_path):
    return Home.create(tmp_path / "home", [Role.CLIENT])


@pytest.fixture
def model(home):
    return take(home, offer(), "m").model


@pytest.mark.parametrize(
    ("chosen", "offered"),
    [("../m", {}), (None, {"name": "../m"}), (None, {"name": "../m", "provider": b"p" * 32})],
)
def test_a_name_that_is_a_path_leaves_nothing_behind(home, chosen, offered):
    with pytest.raises(BadInput, match="cannot be a model name"):
        take(home, offer(**offered), chosen)
    assert not home.models.ids()


def test_a_free_name_is_taken_beside_another_models(home, model):
    assert take(home, offer(1, "n")).name == "n"
    assert home.models.names() == {"m": model.id, "n": offer(1).model.id}


def test_a_signed_name_does_not_pass_to_another_model(home, model, tmp_path):
    name, signatures = offer_name(home, model.id)
    for seed, by in (0, "namer"), (1, None):
        (other := Home.create(tmp_path / str(seed), [Role.CLIENT])).trust("namer", home.identity)
        assert attested_name(other, take(other, offer(seed, name, signatures=signatures)).model.id).by == by


def test_no_checkpoint_vouches_for_kzg_commitments():
    with rejected(Reason.UNTRUSTED):
        check_registration(parties_for("hnd", "kzg").model, source_of("hnd"))


def test_a_registration_that_is_missing_or_lies_under_another_id(home, model):
    other = model.id[:-1] + bytes([model.id[-1] ^ 1])
    with pytest.raises(BadInput, match="unknown model"):
        home.models.get(other)
    shutil.copytree(home.models.folder(model.id), home.models.folder(other))
    with pytest.raises(BadInput, match="the registration of another model"):
        home.models.get(other)
    with pytest.raises(BadInput, match="the ids of 2 models start with"):
        home.models.find(model.id.hex()[:12])


def test_a_removed_model_is_found_only_on_request(home, model):
    home.models.remove(model.id)
    assert home.models.find(model.id.hex(), removed=True).id == model.id
    with pytest.raises(BadInput, match="was removed"):
        home.models.find(model.id.hex())


def test_a_model_that_came_without_weights(home, model):
    with pytest.raises(BadInput, match="holds no weights for block 0"):
        home.models.weights(model.stages["0"])


@pytest.mark.parametrize("data", [b"checked", with_header("basis", b"proven")])
def test_a_damaged_basis(home, model, data):
    (home.models.folder(model.id) / "basis").write_bytes(data)
    with pytest.raises(BadInput, match=r"cannot use .*basis"):
        home.models.recorded_basis(model)


def test_a_model_that_cannot_be_stored(home):
    def fill_the_disk(staging):
        raise OSError(28, "No space left on device")

    with pytest.raises(BadInput, match=r"cannot store the model .* No space left"):
        take(home, offer(), add_weights=fill_the_disk)


def test_parameters_that_are_damaged_or_not_the_registrations():
    true = parameters()
    assert read_parameters(true.data, true.digest).digest == true.digest
    for data, digest in (true.data[:-1], true.digest), (true.data, bytes(32)):
        with pytest.raises(BadInput, match="the parameters are damaged, or are not those"):
            read_parameters(data, digest)
