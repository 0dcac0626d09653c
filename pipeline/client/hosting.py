"""From the words of `provide` to a service, registering what need be."""

from collections.abc import Callable, Sequence
from contextlib import AbstractContextManager

from gkr_hnd.crypto.errors import BadInput
from gkr_hnd.protocol.registration import Model
from gkr_hnd.workers.home import files
from gkr_hnd.workers.home.naming import claim_name

from ..cluster.pools import parse_size
from ..provider.invitation import Address
from ..provider.providing import Service, service
from .first_use import register_once
from .methods.models import Models

Progress = Callable[[int, int], None]


def prepare(
    client: Models,
    models: Sequence[str],
    name: str | None,
    listen: str,
    address: str | None,
    concurrency: str | None,
    progress: Progress | None,
) -> AbstractContextManager[Service]:
    if name is not None and len(models) != 1:
        raise BadInput("--name takes one model; register the others first, each under its name")
    if name is not None:
        files.check_name("model", name)
    return service(
        client._home,
        client._broker(),
        lambda: [_model(client, word, name, progress) for word in models],
        Address.parse(listen),
        None if address is None else Address.parse(address),
        None if concurrency is None else parse_size(concurrency),
    )


def _model(client: Models, word: str, name: str | None, progress: Progress | None) -> Model:
    home = client._home
    try:
        model = home.models.find(word)
    except BadInput:
        model = home.models.find(register_once(client, word, name, progress))
    if name is not None and home.models.names().get(name) != model.id:
        claim_name(home, model, name)
        home.models.naming.give(name, model.id, None)
    return model
