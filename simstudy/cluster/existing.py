"""A scheduler that someone else has started."""

from __future__ import annotations

from collections.abc import Iterator
from contextlib import contextmanager

from simstudy.cluster.backend import Backend, ClientBackend
from simstudy.cluster.profile import Profile
from simstudy.core.errors import IncompleteError


@contextmanager
def existing_backend(profile: Profile) -> Iterator[Backend]:
    """Certificates that the profile does not name come from Dask's own configuration."""
    from distributed import Client, Security

    files = {
        "tls_ca_file": profile.tls_ca_file,
        "tls_client_cert": profile.tls_cert,
        "tls_client_key": profile.tls_key,
    }
    try:
        security = Security(require_encryption=True, **{k: v for k, v in files.items() if v})
        client = Client(
            profile.address,
            security=security,
            set_as_default=False,
            timeout=profile.connect_timeout,
        )
    except (OSError, TypeError, RuntimeError) as error:
        raise IncompleteError(
            f"cannot reach the scheduler at {profile.address}: {error.__cause__ or error}. "
            "Check address, tls_ca_file, tls_cert and tls_key in the profile."
        ) from None
    try:
        yield ClientBackend(client)
    finally:
        client.close()
