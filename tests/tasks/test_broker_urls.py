"""What a broker's URL may hold, and that no refusal shows its password."""

from itertools import product
from urllib.parse import quote

import pytest

from gkr_hnd.crypto.errors import BadInput
from gkr_hnd.tasks.broker.connection import Broker

RESERVED = ":/?#[]@!$&'()*+,;=% "


@pytest.mark.parametrize("form", ["redis://:{}@host:1/0", "valkeys://me:{}@host", "unix://:{}@/run/r.sock"])
def test_a_password_works_or_gets_advice_and_is_never_shown(form):
    for first, second, shape in product(RESERVED, RESERVED, ("2024{}xyz{}qq", "{}{}xyz", "xyz{}2024{}")):
        password = shape.format(first, second)
        assert Broker.parse(form.format(quote(password, safe=""))).options["password"] == password
        if "%2024" in password:  # a valid escape: only the server can tell that it was not meant as one
            continue
        try:
            broker = Broker.parse(form.format(password))
            shown, works = f"{broker!r}", broker.options["password"] == password
        except BadInput as error:
            shown, works = str(error), "percent-encode" in str(error)
        assert works, password
        assert not any(part in shown for part in ("2024", "xyz", "qq")), password


@pytest.mark.parametrize(("scheme", "same"), [("valkey", "redis"), ("valkeys", "rediss")])
def test_valkey_is_redis(scheme, same):
    ours, theirs = (Broker.parse(f"{each}://me:pw@host:7/2") for each in (scheme, same))
    assert Broker.parse(ours.url).options | {"retry": None} == theirs.options | {"retry": None}


@pytest.mark.parametrize(
    ("url", "name"),
    [
        ("redis://host?socket_timeout=secret", "option: socket_timeout."),
        ("redis://host?ssl_ca_certs=secret", "option: ssl_ca_certs."),
        ("rediss://host?ssl_cert_reqs=none", "ssl_cert_reqs"),
        ("unix:///r.sock?password=top&secret=1", "option password"),
    ],
)
def test_a_refused_option_is_named_without_its_value(url, name):
    with pytest.raises(BadInput, match=name) as caught:
        Broker.parse(url)
    assert "secret" not in str(caught.value)
